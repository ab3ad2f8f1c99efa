"""A command in a terminal of its own, as a user's shell would run it."""

import os
import pty
import re
import select
import subprocess
import sys
import termios
import threading
import time
from contextlib import suppress

import psutil

from tests.processes import wait_until

_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_TAKE_TERMINAL = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, command, cwd):
        self._master, slave = pty.openpty()
        termios.tcsetwinsize(slave, (24, 100))
        environment = {"TERM": "xterm", "PS1": "prompt> ", "HISTFILE": os.devnull}
        environment |= {"LINES": "24", "COLUMNS": "100"}  # or the test runner's own would win
        self.popen = subprocess.Popen(
            [sys.executable, "-c", _TAKE_TERMINAL, *map(str, command)],
            stdin=slave,
            cwd=cwd,
            env=os.environ | environment,
        )
        os.close(slave)
        self._output = b""
        self._known = []
        # A real terminal reads all the time, and a program whose output is not read blocks.
        self._lock = threading.Lock()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def _keep_reading(self):
        while self._master is not None:
            self._read()
            time.sleep(0.05)

    def _read(self):
        with self._lock, suppress(OSError):  # the last process has closed it
            while self._master is not None and select.select([self._master], [], [], 0)[0]:
                self._output += os.read(self._master, 65536)

    @property
    def raw(self):
        self._read()
        return self._output.decode(errors="replace")

    @property
    def text(self):
        return _ESCAPES.sub("", self.raw)

    @property
    def shows_cursor(self):
        raw = self.raw
        return raw.rfind("\x1b[?25h") >= raw.rfind("\x1b[?25l")

    def type(self, keys):
        """Also forgets what was shown so far."""
        self.clear()
        os.write(self._master, keys.encode())

    def clear(self):
        self._read()
        with self._lock:
            self._output = b""

    def wait_for(self, pattern):
        return wait_until(lambda: re.search(pattern, self.text), f"{pattern!r} on the terminal")

    def descendants(self):
        found = psutil.Process(self.popen.pid).children(recursive=True)
        self._known += found
        return found

    def hang_up(self):
        with self._lock:
            os.close(self._master)
            self._master = None

    def close(self):
        with suppress(psutil.NoSuchProcess):
            if self.popen.poll() is None:
                self.descendants()
        for process in self._known:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.popen.kill()
        self.popen.wait()
        if self._master is not None:
            self.hang_up()
