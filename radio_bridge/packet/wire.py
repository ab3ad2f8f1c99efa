"""The two kinds of packet on the air. docs/modems.md is the specification."""

import hashlib
import random
import struct
import zlib
from dataclasses import astuple, dataclass

from radio_bridge.settings import MAX_BEACON_SLOTS, SPARE_LANES
from slot_protocol import MAX_FRAME_BYTES

TOKEN_BITS = 16
ROUNDS_IN_DATA = 4  # a data packet has room for this many rounds' numbers
ROUNDS_IN_BEACON = 2**16
CLOCK_MS = 2**32

_DATA, _BEACON = 0xD0, 0xD8
_EMPTY, _SCRAMBLED, _PADDED = 1, 2, 4
_DATA_FIELDS = struct.Struct(">BBH")
_BEACON_FIELDS = struct.Struct(">BHHIBHHHHH")
# A serial line has no checksum, and the modem's own does not tell our packets from other people's.
_CHECK_BYTES = 4
_LENGTH_BYTES = 2
DATA_OVERHEAD = _DATA_FIELDS.size + _CHECK_BYTES


@dataclass(frozen=True)
class Layout:
    """A round, which the access point chooses and its beacon states:

    | beacon | lead | slot 0, guard | slot 1, guard | ... | pause, with the next beacon |
    """

    slots: int
    frame_bytes: int
    lead_ms: int
    slot_ms: int  # with its guard
    guard_ms: int
    pause_ms: int

    @property
    def lanes(self) -> int:
        return self.slots + SPARE_LANES

    @property
    def round_s(self) -> float:
        return self.start_of(self.slots) + self.pause_ms / 1000

    def start_of(self, slot: int) -> float:
        """In seconds from the end of the beacon."""
        return (self.lead_ms + slot * self.slot_ms) / 1000


@dataclass(frozen=True)
class Beacon:
    session: int  # drawn each time that the access point starts
    round: int
    clock_ms: int  # the access point's, at the end of this beacon
    layout: Layout
    tokens: tuple[int, ...]  # for each slot of the round before
    taken: int = 0  # a bit for each slot in which the access point's own node will send

    def __bytes__(self) -> bytes:
        slots = self.layout.slots
        fields = self.session, self.round % ROUNDS_IN_BEACON, self.clock_ms % CLOCK_MS
        return (
            _BEACON_FIELDS.pack(_BEACON, *fields, *astuple(self.layout))
            + struct.pack(f">{slots}H", *self.tokens)
            + self.taken.to_bytes(_mask_bytes(slots))
        )


@dataclass(frozen=True)
class Data:
    round: int
    slot: int
    token: int
    frame: bytes | None
    is_scrambled: bool = False
    padded_to: int = 0  # this and `is_scrambled` are only for the sender

    def __bytes__(self) -> bytes:
        kind, body = _DATA | _EMPTY * (self.frame is None), self.frame or b""
        if (spare := self.padded_to - len(body) - _LENGTH_BYTES) >= 0:
            kind |= _PADDED
            body += random.Random(self.token).randbytes(spare) + len(body).to_bytes(_LENGTH_BYTES)
        if self.is_scrambled:
            kind, body = kind | _SCRAMBLED, _scrambled(body, self.token)
        place = self.round % ROUNDS_IN_DATA << 6 | self.slot
        return _DATA_FIELDS.pack(kind, place, self.token) + body


def beacon_bytes(slots: int) -> int:
    return _BEACON_FIELDS.size + 2 * slots + _mask_bytes(slots) + _CHECK_BYTES


def pack(packet: Beacon | Data, network: str) -> bytes:
    fields = bytes(packet)
    return fields + _check(fields, network)


def unpack(packet: bytes, network: str) -> Beacon | Data | None:
    """None for anything that is not a whole packet of this network."""
    fields = packet[:-_CHECK_BYTES]
    if len(packet) < DATA_OVERHEAD or packet[-_CHECK_BYTES:] != _check(fields, network):
        return None
    if fields[0] == _BEACON:
        return _beacon(fields)
    return _data(fields) if _DATA <= fields[0] < _BEACON else None


def _beacon(fields: bytes) -> Beacon | None:
    if len(fields) < _BEACON_FIELDS.size:
        return None
    _, session, number, clock_ms, *rest = _BEACON_FIELDS.unpack_from(fields)
    layout = Layout(*rest)
    if not (
        1 <= layout.slots <= MAX_BEACON_SLOTS
        and len(fields) + _CHECK_BYTES == beacon_bytes(layout.slots)
        and layout.frame_bytes <= MAX_FRAME_BYTES
        and layout.guard_ms < layout.slot_ms
    ):
        return None
    tokens = struct.unpack_from(f">{layout.slots}H", fields, _BEACON_FIELDS.size)
    taken = int.from_bytes(fields[-_mask_bytes(layout.slots) :])
    return Beacon(session, number, clock_ms, layout, tokens, taken)


def _data(fields: bytes) -> Data | None:
    kind, place, token = _DATA_FIELDS.unpack_from(fields)
    body = fields[_DATA_FIELDS.size :]
    if kind & _SCRAMBLED:
        body = _scrambled(body, token)
    if kind & _PADDED:
        body = body[: int.from_bytes(body[-_LENGTH_BYTES:])]
    if not token or len(body) > MAX_FRAME_BYTES:
        return None
    return Data(place >> 6, place & 63, token, None if kind & _EMPTY else body)


def _mask_bytes(slots: int) -> int:
    return (slots + 7) // 8


def _check(fields: bytes, network: str) -> bytes:
    return zlib.crc32(network.encode(errors="replace") + fields).to_bytes(_CHECK_BYTES)


def _scrambled(body: bytes, token: int) -> bytes:
    """Its own inverse. It hides nothing, as the token is in the clear."""
    pattern = hashlib.shake_128(token.to_bytes(TOKEN_BITS // 8)).digest(len(body))
    return (int.from_bytes(body) ^ int.from_bytes(pattern)).to_bytes(len(body))
