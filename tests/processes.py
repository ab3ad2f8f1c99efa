"""Real `kiss` processes for tests. Nothing here waits without a bound."""

import json
import os
import socket
import subprocess
import sys
import time

KISS = [sys.executable, "-m", "kiss_lab"]
PATIENCE_S = 180


def wait_until(condition, what, timeout=PATIENCE_S):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Process:
    """A process in its own session, whose output goes to files."""

    def __init__(self, command, stem, env=None, cwd=None):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | (env or {}),
                cwd=cwd,
                start_new_session=True,
            )
        self.pid = self.popen.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def events(self, name):
        lines = self.stderr.splitlines(keepends=True)
        logged = [json.loads(line) for line in lines if line[0] == "{" and line[-1] == "\n"]
        return [event for event in logged if event["event"] == name]

    def wait_for(self, name):
        """The first log event of this name."""

        def seen():
            ended = self.popen.poll() is not None
            events = self.events(name)
            assert events or not ended, f"ended without logging {name!r}:\n{self.stderr}"
            return events

        return wait_until(seen, f"the log event {name!r}")[0]

    def signal(self, number):
        self.popen.send_signal(number)

    def wait(self, timeout=PATIENCE_S):
        return self.popen.wait(timeout)
