"""A machine within this one, with its own processes, mounts and network, and no route out."""

import json
import shlex
import subprocess
import textwrap
import time

from tests import processes
from tests.documents import examples
from tests.processes import PATIENCE_S

# The shell is process 1. When its input closes, as it does even if pytest is killed, it exits,
# and the kernel ends every other process and drops every mount and network inside.
INIT = "mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /dev/shm; ip link set lo up; echo; read"


def wait_until(condition, what, timeout=PATIENCE_S):
    """Each look here starts processes, so look only once a second."""
    return processes.wait_until(lambda: condition() or time.sleep(1), what, timeout)


def step(page, words):
    """The one shell example on a page of the manual that has these words."""
    (found,) = (example for example in examples(page, "sh") if words in example)
    return textwrap.dedent(found)


def events(log, name):
    logged = (json.loads(line) for line in log.splitlines() if line.startswith("{"))
    return [event for event in logged if event["event"] == name]


class Shell:
    """Somewhere to run scripts. `command` makes the command line that does so."""

    def attempt(self, script, timeout=PATIENCE_S):
        return subprocess.run(
            self.command(script),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )

    def run(self, script, timeout=PATIENCE_S):
        done = self.attempt(script, timeout)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def succeeds(self, script):
        return self.attempt(script).returncode == 0


class Sandbox(Shell):
    def __init__(self, folder):
        self.folder = folder
        self.preamble = f"cd {shlex.quote(str(folder))}\n"
        namespaces = "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"
        self._init = subprocess.Popen(
            ["unshare", *namespaces, "bash", "-ec", INIT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._init.stdout.readline(), "cannot make namespaces"

    def command(self, script):
        own = f"/proc/{self._init.pid}/ns"
        namespaces = f"--mount={own}/mnt", f"--net={own}/net", f"--pid={own}/pid_for_children"
        return ["nsenter", *namespaces, "bash", "-eo", "pipefail", "-c", self.preamble + script]

    def close(self):
        self._init.communicate(timeout=PATIENCE_S)
