"""Child `kiss` processes: started apart from the terminal, each with a log file, always reaped."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kiss_base.files import make_folder
from kiss_lab.settings.layers import ENVIRONMENT_PREFIX

# Time to save a checkpoint with many siblings doing the same.
_GRACE_S = 30.0
# -P keeps files in the current folder from shadowing what the daemons import.
KISS = (sys.executable, "-P", "-m", "kiss_lab")


class LogReader:
    """Follows a log file as it grows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._read_to = 0

    def new_events(self) -> Iterator[dict[str, Any]]:
        """The JSON lines written since the last call."""
        lines = []
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._read_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_to += sum(map(len, lines))
        for line in lines:
            try:
                event = json.loads(line)
            except ValueError:
                continue
            if isinstance(event, dict):
                yield event


class Child:
    def __init__(
        self, name: str, arguments: Sequence[str | Path], log: Path, program: Sequence[str] = KISS
    ) -> None:
        self.name = name
        self.log = log
        self._reader = LogReader(log)
        # Its settings come whole from its file, which the environment has already gone into.
        environment = {
            key: value
            for key, value in os.environ.items()
            if not key.startswith(ENVIRONMENT_PREFIX)
        }
        make_folder(log.parent)
        with log.open("ab") as file:
            # In its own session, Ctrl-C reaches the launcher alone, which stops them in order.
            self.process = subprocess.Popen(
                [*program, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=file,
                env=environment,
                start_new_session=True,
            )

    def new_events(self) -> Iterator[dict[str, Any]]:
        return self._reader.new_events()

    def obituary(self) -> str:
        code = self.process.returncode
        if code < 0:
            return f"{self.name} was killed by {signal.Signals(-code).name}; its log is {self.log}"
        if code == 0:
            return f"{self.name} was stopped before the run's end; its log is {self.log}"
        lines = self.log.read_text(errors="replace").splitlines()
        cause = lines[-1].removeprefix("error: ") if lines else f"exit code {code}"
        return f"{self.name} failed: {cause}; its log is {self.log}"


def stop_all(children: Sequence[Child]) -> None:
    for child in children:
        child.process.terminate()
        child.process.send_signal(signal.SIGCONT)  # a frozen process cannot act on SIGTERM
    deadline = time.monotonic() + _GRACE_S
    for child in children:
        try:
            child.process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.process.kill()
            child.process.wait()


@contextmanager
def supervised() -> Iterator[list[Child]]:
    """A list to put children in. None outlives the block, and the first is stopped first."""
    children: list[Child] = []
    try:
        yield children
    finally:
        stop_all(children[:1])
        stop_all(children[1:])
