"""Frames of format 2. A sender lays its packets end to end, and cuts that stream into segments.

So a long packet spans frames, and short ones share a frame. docs/protocol.md has the layout.
"""

import struct
from typing import NamedTuple

from node_agent.application.header import RUN_BYTES

FORMAT = 0xB2
_FIXED = struct.Struct(f">B{RUN_BYTES}sIH")
SEGMENT_HEADER_BYTES = _FIXED.size


class Segment(NamedTuple):
    run: bytes
    number: int
    tail: bytes  # goes on with the packet that the segment before this one left unfinished
    packets: bytes  # starts with a new packet, so a listener can pick up here after a loss

    def pack(self) -> bytes:
        header = _FIXED.pack(FORMAT, self.run, self.number, len(self.tail))
        return header + self.tail + self.packets


def parse_segment(frame: bytes) -> Segment | None:
    """None for a frame of another format."""
    if len(frame) < _FIXED.size:
        return None
    kind, run, number, tail_length = _FIXED.unpack_from(frame)
    end = _FIXED.size + tail_length
    if kind != FORMAT or len(frame) < end:
        return None
    return Segment(run, number, frame[_FIXED.size : end], frame[end:])
