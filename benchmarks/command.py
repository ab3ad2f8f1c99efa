"""Running the `kiss` command, and following its progress."""

import subprocess
import time
from pathlib import Path

from kiss_lab.runners.processes import KISS, Child, Event, LogReader

_PATIENCE_S = 900


def kiss(*arguments: str) -> str:
    """Return its standard output, or exit with its error."""
    done = subprocess.run([*KISS, *arguments], capture_output=True, text=True, timeout=_PATIENCE_S)
    if done.returncode:
        raise SystemExit(done.stderr.splitlines()[-1])
    return done.stdout


def next_progress(child: Child, log: Path, slot: int = 0) -> Event:
    """Wait for a new progress line in `log` that has reached `slot`, while `child` runs."""
    reader, deadline = LogReader(log), time.monotonic() + _PATIENCE_S
    list(reader.new_events())
    while child.process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
        for event in reader.new_events():
            if event["event"] == "progress" and event["slot"] >= slot:
                return event
    raise RuntimeError(f"{child.name} made no progress to slot {slot}: {child.log.read_text()}")
