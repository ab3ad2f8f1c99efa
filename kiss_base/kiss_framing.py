"""KISS framing (Chepponis and Karn, 1987), for both ends of the line. There is no I/O here."""

from collections.abc import Callable, Iterator
from enum import IntEnum

FEND, FESC, TFEND, TFESC = b"\xc0", b"\xdb", b"\xdc", b"\xdd"


class Command(IntEnum):
    """The low four bits of a frame's first byte. The high four are the TNC's radio port."""

    DATA = 0
    TX_DELAY = 1
    PERSISTENCE = 2
    SLOT_TIME = 3
    TX_TAIL = 4
    FULL_DUPLEX = 5
    SET_HARDWARE = 6
    ACKMODE = 12  # G8BPQ's extension


def encode(command: int, data: bytes) -> bytes:
    escaped = data.replace(FESC, FESC + TFESC).replace(FEND, FESC + TFEND)
    return FEND + bytes([command]) + escaped + FEND


class Deframer:
    """A stream of bytes, cut anywhere, as frames that start with their type byte.

    A bad frame costs only itself, and `on_drop` is given the name of its fault.
    """

    def __init__(self, on_drop: Callable[[str], None], max_bytes: int = 4096) -> None:
        self.unfinished = b""
        self._on_drop = on_drop
        self._max_escaped_bytes = 2 * max_bytes

    def feed(self, data: bytes) -> Iterator[bytes]:
        *frames, unfinished = (self.unfinished + data).split(FEND)
        self.unfinished = unfinished[: self._max_escaped_bytes + 1]  # enough to show it is too long
        return self._unescaped(frames)

    def end(self) -> None:
        """The stream has ended."""
        if self.unfinished:
            self.unfinished = b""
            self._on_drop("unfinished")

    def _unescaped(self, frames: list[bytes]) -> Iterator[bytes]:
        for frame in filter(None, frames):
            if len(frame) > self._max_escaped_bytes:
                self._on_drop("too_long")
            # KISS would carry on past a bad escape, but that passes a damaged frame on.
            elif frame.count(FESC) != frame.count(FESC + TFEND) + frame.count(FESC + TFESC):
                self._on_drop("bad_escape")
            else:
                yield frame.replace(FESC + TFEND, FEND).replace(FESC + TFESC, FESC)
