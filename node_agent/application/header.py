"""The header of format 1, how frames are numbered, and how a listener spots a repeat."""

import secrets
import struct
from typing import NamedTuple, Protocol

from slot_protocol import is_node_id

RUN_BYTES = 6
MAX_NUMBER = 2**32 - 1
_FORMAT = 0xB1  # format 1, in a byte that starts no UTF-8 text
_FIXED = struct.Struct(f">B{RUN_BYTES}sIB")
_RUNS_REMEMBERED = 4096


class Header(NamedTuple):
    """`run` is drawn at each start of the sender, so a number is never used for two frames."""

    run: bytes
    number: int
    sender: str

    def pack(self) -> bytes:
        return _FIXED.pack(_FORMAT, self.run, self.number, len(self.sender)) + self.sender.encode()


def header_bytes(node_id: str) -> int:
    return _FIXED.size + len(node_id)


def split(frame: bytes) -> tuple[Header, bytes] | None:
    """The header and the payload, or None for a frame of another format."""
    if len(frame) < _FIXED.size:
        return None
    kind, run, number, length = _FIXED.unpack_from(frame)
    end = _FIXED.size + length
    sender = frame[_FIXED.size : end].decode("ascii", "replace")
    if kind != _FORMAT or len(frame) < end or not is_node_id(sender):
        return None
    return Header(run, number, sender), frame[end:]


class Numbering:
    """Gives each frame a run and a number that no other frame has."""

    def __init__(self) -> None:
        self.run = secrets.token_bytes(RUN_BYTES)
        self._number = -1

    def take(self) -> tuple[bytes, int]:
        if self._number == MAX_NUMBER:
            self.run, self._number = secrets.token_bytes(RUN_BYTES), -1
        self._number += 1
        return self.run, self._number


class Numbered(Protocol):
    @property
    def run(self) -> bytes: ...

    @property
    def number(self) -> int: ...


class Duplicates:
    """A run's frames go out in order, so the highest number heard from it says what is old."""

    def __init__(self) -> None:
        self._highest: dict[bytes, int] = {}  # the run heard longest ago comes first

    def is_new(self, header: Numbered) -> bool:
        highest = self._highest.pop(header.run, -1)
        self._highest[header.run] = max(highest, header.number)
        if len(self._highest) > _RUNS_REMEMBERED:
            del self._highest[next(iter(self._highest))]
        return header.number > highest

    def save(self) -> list[tuple[str, int]]:
        return [(run.hex(), number) for run, number in self._highest.items()]

    def restore(self, saved: list[tuple[str, int]]) -> None:
        self._highest = {bytes.fromhex(run): int(number) for run, number in saved}
