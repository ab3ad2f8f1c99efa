"""A bridge's own record of its slots, as a CSV file that may be read while it grows."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from kiss_base.errors import RunError, attempting
from slot_protocol import Act, Result


class StationSlot(NamedTuple):
    slot: int  # as the radio numbers it
    result: Result | None  # None while the bridge has no node
    frame: int = 0  # 1 if the node transmitted a frame
    waited: int = 0
    offered: int = 0
    dropped: int = 0


_HEADER = ",".join(StationSlot._fields) + "\n"


class RecordWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines = [_HEADER]
        with attempting(f"write {path}"):
            path.touch(exist_ok=False)

    def add(self, slot: int, result: Result | None, act: Act | None) -> None:
        """`act` is the node's action, if that counted."""
        act = act or Act(slot, transmit=False)
        name, frame = "" if result is None else result.name.lower(), int(act.frame is not None)
        self._lines.append(f"{slot},{name},{frame},{act.waited},{act.offered},{act.dropped}\n")

    def flush(self) -> None:
        text, self._lines = "".join(self._lines), []
        with attempting(f"write {self._path}", RunError), self._path.open("a") as file:
            file.write(text)


@contextmanager
def recording(path: Path | None) -> Iterator[RecordWriter | None]:
    writer = None if path is None else RecordWriter(path)
    try:
        yield writer
    finally:
        if writer is not None:
            writer.flush()


def parse_slots(lines: list[bytes]) -> Iterator[StationSlot]:
    """From whole lines of a record."""
    for line in map(bytes.decode, lines):
        if line != _HEADER:
            slot, name, *counts = line.split(",")
            yield StationSlot(int(slot), Result[name.upper()] if name else None, *map(int, counts))
