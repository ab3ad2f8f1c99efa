"""Child `kiss` processes: part of the launcher's job, each with a log file, always reaped."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kiss_base.awake_clock import AwakeClock
from kiss_base.files import make_folder
from kiss_lab.settings.layers import ENVIRONMENT_PREFIX

# Time to save a checkpoint with many siblings doing the same.
_GRACE_S = 30.0
_POLL_S = 0.01
# Children share the launcher's process group, so a shell suspends, resumes and kills them with it.
# These two are for the launcher alone, which answers them by stopping its children in order.
_LAUNCHERS_SIGNALS = {signal.SIGINT, signal.SIGHUP}
# -P keeps files in the current folder from shadowing what the daemons import.
KISS = (sys.executable, "-P", "-m", "kiss_lab")

Event = dict[str, Any]


class LogReader:
    """Follows a log file as it grows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._read_to = 0

    def new_lines(self) -> list[bytes]:
        """The whole lines written since the last call."""
        lines = []
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._read_to)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read_to += sum(map(len, lines))
        return lines

    def new_events(self) -> Iterator[Event]:
        """Those of the new lines that are JSON objects."""
        for line in self.new_lines():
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
        self.latest: dict[str, Event] = {}  # the last event of each name, the newest last
        self._reader = LogReader(log)
        # Its settings come whole from its file, which the environment has already gone into.
        environment = {
            key: value
            for key, value in os.environ.items()
            if not key.startswith(ENVIRONMENT_PREFIX)
        }
        make_folder(log.parent)
        with log.open("ab") as file, blocking(_LAUNCHERS_SIGNALS):
            self.process = subprocess.Popen(
                [*program, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=file,
                env=environment,
            )

    def read_log(self) -> bool:
        """Bring `latest` up to date, and return whether there was anything new."""
        events = list(self._reader.new_events())
        for event in events:
            name = str(event.get("event"))
            self.latest.pop(name, None)
            self.latest[name] = event
        return bool(events)

    def last_of(self, *names: str) -> Event:
        """The newest event that has one of these names, or an empty one."""
        return next((self.latest[name] for name in reversed(self.latest) if name in names), {})

    def exit_reason(self) -> str:
        code = self.process.returncode
        if code < 0:
            name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
            return f"{self.name} was killed by {name}; its log is {self.log}"
        if code == 0:
            return f"{self.name} was stopped before the run's end; its log is {self.log}"
        lines = self.log.read_text(errors="replace").splitlines()
        # A library may still write while the process exits, after the line that names the cause.
        lines = [line for line in lines if line.startswith("error: ")] or lines
        cause = lines[-1].removeprefix("error: ") if lines else f"exit code {code}"
        return f"{self.name} failed: {cause}; its log is {self.log}"


@contextmanager
def blocking(signals: Iterable[signal.Signals]) -> Iterator[None]:
    """A process that is started meanwhile keeps them blocked, whatever handlers it installs."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _stop_all(children: Sequence[Child]) -> None:
    for child in children:
        child.process.terminate()
        child.process.send_signal(signal.SIGCONT)  # a frozen process cannot act on SIGTERM
    clock = AwakeClock()
    for child in children:
        while child.process.poll() is None:
            if clock() > _GRACE_S:
                child.process.kill()
            time.sleep(_POLL_S)


@contextmanager
def supervised() -> Iterator[list[Child]]:
    """A list to put children in. None outlives the block, and the first is stopped first."""
    children: list[Child] = []
    try:
        yield children
    finally:
        _stop_all(children[:1])
        _stop_all(children[1:])
