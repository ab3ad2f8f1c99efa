"""What all burst formats share: the bytes of a burst, and what a receiver says about one.

kind, length, token | payload | CRC-32
"""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from radio_bridge.iq.modem.waveform import Bits, Samples, shift_register
from slot_protocol import MAX_FRAME_BYTES

_HEADER = struct.Struct(">BHI")
_CRC_BYTES = 4
OVERHEAD_BYTES = _HEADER.size + _CRC_BYTES
# Keeps a run of equal bytes from becoming a tone.
_WHITENING = np.resize(np.packbits(shift_register(9, 5, 511 * 8)), OVERHEAD_BYTES + MAX_FRAME_BYTES)
# A shorter burst is over before the clocks have drifted measurably.
_BYTES_TO_SHOW_DRIFT = 200


class Kind(IntEnum):
    """The upper four bits are the version of the header."""

    FRAME = 0x10
    EMPTY = 0x11
    BEACON = 0x12


_KINDS = {kind.value: kind for kind in Kind}


@dataclass(frozen=True, slots=True)
class Burst:
    """`token` is a random name for a station's burst; in a beacon, the name acknowledged or 0."""

    kind: Kind
    token: int
    payload: bytes = b""


@dataclass(frozen=True, slots=True)
class Reception:
    """A burst with a good CRC, and what the receiver measured of it."""

    burst: Burst
    arrival: float
    """Where it starts in the samples given, to a fraction of a sample."""
    snr_db: float
    """Per sample. Interference and what is left of an echo count as noise."""
    carrier_offset: float
    """In cycles a sample."""
    drift: float
    """How many samples later its symbols come with each sample that passes."""

    @property
    def start(self) -> int:
        return round(self.arrival)

    @property
    def clock_offset_ppm(self) -> float | None:
        """How much faster the sender's sample clock runs, if the burst is long enough to tell."""
        return -1e6 * self.drift if len(self.burst.payload) >= _BYTES_TO_SHOW_DRIFT else None


class BurstFormat(Protocol):
    """One way to put a burst on the air. `code` stands for `name` in a beacon."""

    name: str
    code: int

    def burst_samples(self, payload_bytes: int) -> int:
        """How long a burst is, from its first pulse's first sample to its last pulse's last."""

    def modulate(self, burst: Burst) -> Samples:
        """The burst's samples, and then `TAIL_SAMPLES` zeros."""

    def demodulate(self, samples: Samples, latest_start: int) -> Reception | None:
        """The strongest burst that starts by `latest_start`, if its CRC is good."""

    def likely_starts(self, samples: Samples) -> list[int]:
        """Places in a long stretch where something like a preamble starts, at any power."""


def to_bits(burst: Burst) -> Bits:
    if len(burst.payload) > MAX_FRAME_BYTES:
        raise ValueError(f"a burst holds up to {MAX_FRAME_BYTES} bytes, not {len(burst.payload)}")
    body = _HEADER.pack(burst.kind, len(burst.payload), burst.token) + burst.payload
    data = _whiten(body + zlib.crc32(body).to_bytes(_CRC_BYTES))
    return np.unpackbits(np.frombuffer(data, np.uint8))


def stated_length(received: bytes) -> int | None:
    """The payload's length, if the first bytes received can be a header."""
    kind, length, _ = _HEADER.unpack(_whiten(received[: _HEADER.size]))
    return length if kind in _KINDS and length <= MAX_FRAME_BYTES else None


def from_bytes(received: bytes) -> Burst | None:
    data = _whiten(received)
    body, crc = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
    kind, _, token = _HEADER.unpack_from(body)
    if kind not in _KINDS or zlib.crc32(body).to_bytes(_CRC_BYTES) != crc:
        return None
    return Burst(_KINDS[kind], token, body[_HEADER.size :])


def _whiten(data: bytes) -> bytes:
    """Its own inverse."""
    return (np.frombuffer(data, np.uint8) ^ _WHITENING[: len(data)]).tobytes()
