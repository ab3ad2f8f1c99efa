"""What a port hands to the link layer, and its form inside frames."""

import struct
from enum import IntEnum
from typing import NamedTuple

from slot_protocol import is_node_id

EVERYONE = ""
MAX_PACKET_BYTES = 4096
_ENVELOPE_BYTES = 256  # more than the link layer's own headers add, with the longest ids
_FIXED = struct.Struct(">BHBB")  # the kind, and the lengths of the payload and the two ids


class Kind(IntEnum):
    """Which port a packet belongs to, or which of the link layer's own it is."""

    APPLICATION = 1  # a whole frame of format 1, with the header of `header.py`
    IP = 2
    AX25 = 3
    HELLO = 4  # "I confirm packets", and the id of any node that should answer likewise
    NUMBERED = 5
    CONFIRMATION = 6
    RELAYED = 7
    WHO_HAS = 8  # these two hold an IP address, and do the work of ARP
    I_HAVE = 9


class Packet(NamedTuple):
    kind: int  # a Kind, unless a later release sent it
    sender: str
    destination: str  # a node's id, or EVERYONE
    payload: bytes

    def pack(self) -> bytes:
        lengths = len(self.payload), len(self.sender), len(self.destination)
        ids = (self.sender + self.destination).encode()
        return _FIXED.pack(self.kind, *lengths) + ids + self.payload


def unpack(data: bytes) -> tuple[Packet, bytes] | None:
    """The first packet and what follows it, or None if it is not all there yet.

    Raises ValueError if `data` cannot be the start of a packet.
    """
    if len(data) < _FIXED.size:
        return None
    kind, length, sender_length, destination_length = _FIXED.unpack_from(data)
    if length > MAX_PACKET_BYTES + _ENVELOPE_BYTES * (kind in (Kind.NUMBERED, Kind.RELAYED)):
        raise ValueError("too long for a packet")
    start = _FIXED.size + sender_length + destination_length
    if len(data) < start + length:
        return None
    ids = data[_FIXED.size : start].decode("ascii")
    sender, destination = ids[:sender_length], ids[sender_length:]
    if not is_node_id(sender) or not (destination == EVERYONE or is_node_id(destination)):
        raise ValueError("not a node id")
    return Packet(kind, sender, destination, data[start : start + length]), data[start + length :]
