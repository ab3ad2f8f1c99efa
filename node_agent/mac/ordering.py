"""Putting a sender's frames back in order.

With several frames in flight, one that collides is sent again after later ones. The link layer
would take it for a repeat, so each frame has a header by which listeners wait for it.
"""

import secrets
import struct
from dataclasses import dataclass, field
from typing import NamedTuple

WINDOW = 64  # a sender never goes this far past a frame whose fate it does not know
STREAM_BYTES = 4
# A gap may be a frame that only this listener missed, and the sender may have no more to say.
PATIENCE_SLOTS = 1000
MAX_STREAMS = 256
_FORMAT = 0xB4
_HEADER = struct.Struct(f">B{STREAM_BYTES}sHB")
_NUMBERS = 2**16


class Numbered(NamedTuple):
    stream: bytes  # drawn at each start of the sender
    number: int
    behind: int  # no frame more than this many before it will be sent again
    payload: bytes

    def pack(self) -> bytes:
        header = _HEADER.pack(_FORMAT, self.stream, self.number % _NUMBERS, self.behind)
        return header + self.payload


def new_stream() -> bytes:
    return secrets.token_bytes(STREAM_BYTES)


def parse_numbered(frame: bytes) -> Numbered | None:
    """None for a frame of another format."""
    if len(frame) <= _HEADER.size or frame[0] != _FORMAT:
        return None
    _, stream, number, behind = _HEADER.unpack_from(frame)
    return Numbered(stream, number, behind, frame[_HEADER.size :]) if behind < WINDOW else None


@dataclass
class _Stream:
    next: int
    heard_in: int = 0
    held: dict[int, bytes] = field(default_factory=dict)

    def release(self, settled: int) -> list[bytes]:
        """The frames before `settled`, whatever gaps they have, and then all up to the next gap."""
        ready = [self.held.pop(number) for number in sorted(self.held) if number < settled]
        self.next = max(self.next, settled)
        while self.next in self.held:
            ready.append(self.held.pop(self.next))
            self.next += 1
        return ready

    def give_up(self) -> list[bytes]:
        return self.release(max(self.held, default=self.next))


class Resequencer:
    """Any bytes are safe, and memory is bounded. A frame without the header passes at once."""

    def __init__(self) -> None:
        self._streams: dict[bytes, _Stream] = {}  # the one heard longest ago comes first

    def feed(self, frame: bytes | None, slot: int) -> list[bytes]:
        """The payloads that are due after a slot, in which `frame` was heard."""
        ready = []
        while self._streams:
            name, stalest = next(iter(self._streams.items()))
            if slot - stalest.heard_in <= PATIENCE_SLOTS and len(self._streams) < MAX_STREAMS:
                break
            ready += self._streams.pop(name).give_up()
        if frame is None:
            return ready
        numbered = parse_numbered(frame)
        return [*ready, frame] if numbered is None else ready + self._place(numbered, slot)

    def _place(self, frame: Numbered, slot: int) -> list[bytes]:
        stream = self._streams.pop(frame.stream, None) or _Stream(frame.number - frame.behind)
        self._streams[frame.stream], stream.heard_in = stream, slot
        number = stream.next - WINDOW + (frame.number - stream.next + WINDOW) % _NUMBERS
        if number < stream.next:  # a repeat, which the link layer knows for one
            return [frame.payload]
        stream.held.setdefault(number, frame.payload)
        return stream.release(number - frame.behind)
