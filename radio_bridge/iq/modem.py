"""A burst modem: pi/4-DQPSK with root-raised-cosine pulses, two samples a symbol.

    reference symbol | preamble, 31 symbols | kind, length, token | payload | CRC-32

Everything is carried by the phase step from one symbol to the next, so the receiver needs no
carrier phase, no gain control and no tracking loop. A carrier offset adds one constant to every
step, which the preamble measures.
"""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from slot_protocol import MAX_FRAME_BYTES

Samples = NDArray[np.complex64]

# Root mean square of a burst. Its peaks stay below 1, the full scale of a converter.
AMPLITUDE = 0.5

_SAMPLES_PER_SYMBOL = 2
_SYMBOLS_PER_BYTE = 4
_ROLL_OFF = 0.5
_PULSE_SAMPLES = 17
_TIMING_STEPS = 8
_HEADER = struct.Struct(">BHI")
_CRC_BYTES = 4
# Share of a perfect match from which a place is worth trying to decode.
_LIKELY_PREAMBLE = 0.6


class Kind(IntEnum):
    """The upper four bits are the version of the air format."""

    FRAME = 0x10
    EMPTY = 0x11
    BEACON = 0x12


@dataclass(frozen=True, slots=True)
class Burst:
    """`token` is a random name for a station's burst; in a beacon, the name acknowledged or 0."""

    kind: Kind
    token: int
    payload: bytes = b""


def _pulse(delay: float) -> Samples:
    """The root-raised-cosine pulse of unit energy, `delay` samples late."""
    # The nudge steps over the formula's removable singularities.
    t = (np.arange(_PULSE_SAMPLES) - _PULSE_SAMPLES // 2 - delay) / _SAMPLES_PER_SYMBOL + 1e-7
    shape = np.sin(np.pi * t * (1 - _ROLL_OFF))
    shape += 4 * _ROLL_OFF * t * np.cos(np.pi * t * (1 + _ROLL_OFF))
    shape /= t * (1 - (4 * _ROLL_OFF * t) ** 2)
    return np.asarray(shape / np.linalg.norm(shape), np.complex64)


def _shift_register(degree: int, tap: int, count: int) -> NDArray[np.uint8]:
    """Bits of the maximal-length sequence of x^degree + x^tap + 1."""
    bits = [1] * degree
    for _ in range(count):
        bits.append(bits[-degree] ^ bits[-tap])
    return np.array(bits[degree:], np.uint8)


def _phase_steps(bits: NDArray[np.uint8]) -> NDArray[np.complex128]:
    return np.asarray((1.0 - 2.0 * bits) * np.sqrt(0.5)).view(np.complex128)


def _spread(symbols: NDArray[np.complex128]) -> Samples:
    """Symbols at their places in the sample stream, with zeros between."""
    samples = np.zeros(len(symbols) * _SAMPLES_PER_SYMBOL, np.complex64)
    samples[::_SAMPLES_PER_SYMBOL] = symbols
    return samples


_PULSE = _pulse(0.0)
_SENT_PULSE = _PULSE * np.float32(AMPLITUDE * np.sqrt(_SAMPLES_PER_SYMBOL))
_DELAYED_PULSES = [_pulse(step / _TIMING_STEPS - 0.5) for step in range(_TIMING_STEPS + 1)]
_PREAMBLE = _phase_steps(np.repeat(_shift_register(5, 3, 31), 2))
_SPREAD_PREAMBLE = _spread(_PREAMBLE)
# Keeps a run of equal bytes from becoming a tone.
_WHITENING = np.resize(
    np.packbits(_shift_register(9, 5, 511 * 8)), _HEADER.size + MAX_FRAME_BYTES + _CRC_BYTES
)
_PREAMBLE_SPAN = (1 + len(_PREAMBLE)) * _SAMPLES_PER_SYMBOL + _PULSE_SAMPLES - 1
_KINDS = {kind.value: kind for kind in Kind}


def burst_samples(payload_bytes: int) -> int:
    """How long a burst is, from the first sample of its first pulse to the last of its last."""
    symbols = (_HEADER.size + payload_bytes + _CRC_BYTES) * _SYMBOLS_PER_BYTE
    return _PREAMBLE_SPAN + symbols * _SAMPLES_PER_SYMBOL


def modulate(burst: Burst) -> Samples:
    body = _HEADER.pack(burst.kind, len(burst.payload), burst.token) + burst.payload
    data = np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC_BYTES), np.uint8)
    steps = _phase_steps(np.unpackbits(data ^ _WHITENING[: len(data)]))
    symbols = np.multiply.accumulate(np.concatenate(([1], _PREAMBLE, steps)))
    return np.asarray(np.convolve(_spread(symbols), _SENT_PULSE), np.complex64)


def demodulate(samples: Samples, latest_start: int) -> tuple[int, Burst] | None:
    """The strongest burst that starts by `latest_start`, and where, if its CRC is good."""
    span = samples[: latest_start + _PREAMBLE_SPAN + 1]
    if len(span) <= _PREAMBLE_SPAN:
        return None
    match = np.correlate(_steps_at_every_sample(span), _SPREAD_PREAMBLE)
    strength = np.abs(match)
    start = int(strength.argmax())
    pulse = _DELAYED_PULSES[round((_peak_offset(strength, start) + 0.5) * _TIMING_STEPS)]
    # Reading starts at the preamble's last symbol, the reference for the header's first.
    rest = samples[start + len(_SPREAD_PREAMBLE) :]
    untwist = np.conj(match[start]) / (strength[start] or 1)

    def read(count: int) -> bytes:
        needed = count * _SYMBOLS_PER_BYTE * _SAMPLES_PER_SYMBOL + _PULSE_SAMPLES
        if needed > len(rest) or count > len(_WHITENING):
            return b""
        symbols = np.correlate(rest[:needed], pulse)[::_SAMPLES_PER_SYMBOL]
        steps = symbols[1:] * symbols[:-1].conj() * untwist
        return bytes(np.packbits(steps.view(np.float32) < 0) ^ _WHITENING[:count])

    header = read(_HEADER.size)
    if not header or header[0] not in _KINDS:
        return None
    kind, length, token = _HEADER.unpack(header)
    data = read(_HEADER.size + length + _CRC_BYTES)
    body, crc = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
    if zlib.crc32(body).to_bytes(_CRC_BYTES) != crc:
        return None
    return start, Burst(_KINDS[kind], token, body[_HEADER.size :])


def likely_starts(samples: Samples) -> list[int]:
    """Places in a long stretch where something like a preamble starts, at any power."""
    if len(samples) <= _PREAMBLE_SPAN:
        return []
    steps = _steps_at_every_sample(samples)
    strength = np.abs(np.correlate(steps, _SPREAD_PREAMBLE))
    best_possible = np.correlate(np.abs(steps), np.abs(_SPREAD_PREAMBLE))
    return [int(start) for start in np.flatnonzero(strength > _LIKELY_PREAMBLE * best_possible)]


def _steps_at_every_sample(samples: Samples) -> Samples:
    filtered = np.correlate(samples, _PULSE)
    steps = filtered[_SAMPLES_PER_SYMBOL:] * filtered[:-_SAMPLES_PER_SYMBOL].conj()
    return np.asarray(steps, np.complex64)


def _peak_offset(values: NDArray[np.float32], peak: int) -> float:
    """Where between samples a parabola through the peak has its top, from -0.5 to 0.5."""
    if not 0 < peak < len(values) - 1:
        return 0.0
    before, top, after = values[peak - 1 : peak + 2].tolist()
    curvature = 2 * top - before - after
    return 0.5 * (after - before) / curvature if 0 < curvature < np.inf else 0.0
