"""The checkpoint and the learning curve on a timer, written while the node goes on acting."""

import time
from functools import partial
from pathlib import Path

from kiss_base.files import write_atomically
from kiss_base.logs import log
from kiss_base.realtime import Background
from node_agent.checkpoint import save_checkpoint
from node_agent.checkpoint.file import Snapshot, take_snapshot
from node_agent.learning_curve import Point, save_curve
from node_agent.station import Station


class Checkpointer:
    def __init__(self, station: Station, path: Path, every_s: float) -> None:
        self.failures = 0
        self.saved_at = 0.0  # Unix time
        self._station = station
        self._path = path
        self._every_s = every_s
        self._next_save = time.monotonic() + every_s
        self._background = Background()
        # The first is slow, and a policy that cannot be saved should say so before it learns.
        take_snapshot(station)

    def tick(self, now: float) -> None:
        try:
            free = self._background.is_free()
        except OSError as error:
            # Stopping would lose what is in memory, and the disk may yet be cleared.
            self.failures += 1
            log.error("checkpoint not saved", path=str(self._path), cause=error.strerror)
            return
        if free and now >= self._next_save:
            self._next_save = now + self._every_s
            snapshot, curve = take_snapshot(self._station), self._station.curve_so_far()
            self._background.start(partial(self._write, snapshot, curve))

    def _write(self, snapshot: Snapshot, curve: list[Point]) -> None:
        write_atomically(self._path, snapshot.serialise())
        self.saved_at = time.time()
        save_curve(curve, self._path.parent)

    def wait(self) -> None:
        """Wait for a write that is under way."""
        try:
            self._background.wait()
        except OSError:
            self.failures += 1

    def save_now(self) -> None:
        self.wait()
        save_checkpoint(self._station, self._path)
        save_curve(self._station.curve_so_far(), self._path.parent)
