"""The payloads of a file transfer."""

import struct
from typing import NamedTuple

MAX_FILE_BYTES = 64 * 2**20
ID_BYTES = 6
_MARK = b"F1"
_START = struct.Struct(f">2sB{ID_BYTES}s")


class Offer(NamedTuple):
    """To the receiver: here is a file; what do you lack? The tail is the receiver's node id."""

    round: int
    size: int
    piece_bytes: int
    sha256: bytes
    tail: bytes


class Want(NamedTuple):
    """To the sender. Bit i of the tail, a little-endian integer, asks for piece `first + i`."""

    round: int
    first: int
    tail: bytes


class Piece(NamedTuple):
    number: int
    tail: bytes


class Verdict(NamedTuple):
    """To the sender: the file is checked and stored, or it never will be."""

    stored: bool
    tail: bytes = b""


class Goodbye(NamedTuple):
    """To the receiver: the verdict has come."""

    tail: bytes = b""


Packet = Offer | Want | Piece | Verdict | Goodbye

# A packet's place here is its number on the air.
_FIELDS: dict[type[Packet], struct.Struct] = {
    Offer: struct.Struct(">IIH32s"),
    Want: struct.Struct(">II"),
    Piece: struct.Struct(">I"),
    Verdict: struct.Struct(">?"),
    Goodbye: struct.Struct(""),
}
_KINDS = list(_FIELDS)


def overhead(kind: type[Packet]) -> int:
    """The bytes of a packet before its tail."""
    return _START.size + _FIELDS[kind].size


def pack(transfer: bytes, packet: Packet) -> bytes:
    start = _START.pack(_MARK, _KINDS.index(type(packet)), transfer)
    return start + _FIELDS[type(packet)].pack(*packet[:-1]) + packet.tail


def unpack(payload: bytes) -> tuple[bytes, Packet] | None:
    """The transfer's id and the packet, or None for another application's payload."""
    try:
        mark, number, transfer = _START.unpack_from(payload)
        kind = _KINDS[number]
        fields = _FIELDS[kind].unpack_from(payload, _START.size)
    except (struct.error, IndexError):
        return None
    return (transfer, kind._make([*fields, payload[overhead(kind) :]])) if mark == _MARK else None
