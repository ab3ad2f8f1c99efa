"""The link layer's own packets. docs/protocol.md has their layout.

Each is a packet of a kind that release 0.2.0 passes over. Every `parse` raises ValueError for a
payload that it cannot read.
"""

import struct
from typing import NamedTuple, Self

from node_agent.application.header import RUN_BYTES
from node_agent.application.packet import Kind, Packet, unpack
from slot_protocol import is_node_id

DIRECT = ""  # in the place of a relay's id
WINDOW = 64  # a sender never goes this far past a packet that is not confirmed
STREAM_BYTES = 4
_NUMBERS = 2**16
_NUMBERED = struct.Struct(f">{STREAM_BYTES}sHHB?B")
_CONFIRMATION = struct.Struct(f">{STREAM_BYTES}sHH?Q")
_RELAYED = struct.Struct(f">{RUN_BYTES}sQ")


def nearest(number: int, known: int) -> int:
    """The whole number closest to `known` of which `number` is the part that goes on the air."""
    return known + (number - known + _NUMBERS // 2) % _NUMBERS - _NUMBERS // 2


class Numbered(NamedTuple):
    """A port's packet for one node, which that node confirms."""

    via: str
    stream: bytes
    number: int  # the packet's place in the stream
    serial: int  # counts the stream's transmissions, so a repeat has a new one
    behind: int  # no packet more than this many before it will be sent again
    is_urgent: bool
    kind: int
    payload: bytes

    def inside(self, envelope: Packet) -> Packet:
        """The port's packet, which has the envelope's sender and destination."""
        return envelope._replace(kind=self.kind, payload=self.payload)

    def pack(self) -> bytes:
        numbers = self.number % _NUMBERS, self.serial % _NUMBERS
        fixed = _NUMBERED.pack(self.stream, *numbers, self.behind, self.is_urgent, self.kind)
        return _pack_via(self.via) + fixed + self.payload

    @classmethod
    def parse(cls, data: bytes) -> Self:
        via, data = _split_via(data, _NUMBERED.size)
        stream, number, serial, behind, is_urgent, kind = _NUMBERED.unpack_from(data)
        if behind >= WINDOW:
            raise ValueError("outside the window")
        return cls(via, stream, number, serial, behind, is_urgent, kind, data[_NUMBERED.size :])


class Confirmation(NamedTuple):
    via: str
    stream: bytes
    next: int  # the destination waits for nothing before this number
    serial: int  # the latest that it has had
    hears_directly: bool  # it has lately overheard all that the sender gave to a relay
    held: int  # bit `i` is set if it has packet `next + i`

    def pack(self) -> bytes:
        numbers = self.next % _NUMBERS, self.serial % _NUMBERS
        fixed = _CONFIRMATION.pack(self.stream, *numbers, self.hears_directly, self.held)
        return _pack_via(self.via) + fixed

    @classmethod
    def parse(cls, data: bytes) -> Self:
        via, data = _split_via(data, _CONFIRMATION.size)
        return cls(via, *_CONFIRMATION.unpack_from(data))


class Relayed(NamedTuple):
    """A packet, and where it stood in its sender's frames. Copies of one have the same place."""

    run: bytes
    number: int  # the frame's number times 65,536, plus how many packets ended earlier in it
    packet: Packet

    def pack(self) -> bytes:
        return _RELAYED.pack(self.run, self.number) + self.packet.pack()

    @classmethod
    def parse(cls, data: bytes) -> Self:
        found = unpack(data[_RELAYED.size :])
        if found is None or found[0].kind == Kind.RELAYED:
            raise ValueError("not a packet that a relay passes on")
        run, number = _RELAYED.unpack_from(data)
        return cls(run, number, found[0])


def _pack_via(via: str) -> bytes:
    return bytes([len(via)]) + via.encode()


def _split_via(data: bytes, least_after: int) -> tuple[str, bytes]:
    if not data or len(data) < 1 + data[0] + least_after:
        raise ValueError("too short")
    via = data[1 : 1 + data[0]].decode("ascii")
    if via != DIRECT and not is_node_id(via):
        raise ValueError("not a node id")
    return via, data[1 + data[0] :]
