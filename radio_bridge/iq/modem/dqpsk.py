"""The format of release 0.1.0: pi/4-DQPSK, with no error correction and no equaliser.

    reference symbol | preamble, 31 symbols | four symbols for each byte

Everything is carried by the phase step from one symbol to the next, so the receiver needs no
carrier phase and no gain control.
"""

import cmath
import math
from statistics import linear_regression

import numpy as np

from radio_bridge.iq.modem.burst import (
    OVERHEAD_BYTES,
    Burst,
    Reception,
    from_bytes,
    stated_length,
    to_bits,
)
from radio_bridge.iq.modem.preamble import Preamble
from radio_bridge.iq.modem.waveform import (
    PULSE_SLOPE,
    SAMPLES_PER_SYMBOL,
    Samples,
    matched_filter,
    qpsk,
    shape,
    shift_register,
    snr_db,
    span,
)

_SYMBOLS_PER_BYTE = 4
_PREAMBLE_STEPS = np.concatenate(([1], qpsk(np.repeat(shift_register(5, 3, 31), 2))))
_PREAMBLE = Preamble(np.multiply.accumulate(_PREAMBLE_STEPS))
# The timing is corrected after each stretch of about this many symbols.
_STRETCH_SYMBOLS = 512


class Dqpsk:
    name = "dqpsk"
    code = 0

    def burst_samples(self, payload_bytes: int) -> int:
        return span(len(_PREAMBLE_STEPS) + _data_symbols(payload_bytes))

    def modulate(self, burst: Burst) -> Samples:
        steps = np.concatenate((_PREAMBLE_STEPS, qpsk(to_bits(burst))))
        return shape(np.multiply.accumulate(steps))

    def demodulate(self, samples: Samples, latest_start: int) -> Reception | None:
        if len(samples) < self.burst_samples(0):
            return None
        arrival, frequency = _PREAMBLE.find(samples, latest_start)
        # Reading starts at the preamble's last symbol, the reference for the header's first.
        reference = arrival + (len(_PREAMBLE_STEPS) - 1) * SAMPLES_PER_SYMBOL
        head = _symbols_at(samples, reference, 1 + _data_symbols(0))
        length = stated_length(_decide(_steps(head, frequency)))
        if length is None:
            return None
        symbols, drift = _follow_timing(samples, reference, frequency, 1 + _data_symbols(length))
        steps = _steps(symbols, frequency)
        burst = from_bytes(_decide(steps))
        if burst is None:
            return None
        # The fourth power of every step that was sent is -1.
        frequency += cmath.phase(-np.square(np.square(steps, dtype=complex)).sum()) / 4
        carrier_offset = frequency / (math.tau * SAMPLES_PER_SYMBOL)
        return Reception(burst, arrival, snr_db(symbols), carrier_offset, drift)

    def likely_starts(self, samples: Samples) -> list[int]:
        return _PREAMBLE.likely_starts(samples)


def _data_symbols(payload_bytes: int) -> int:
    return (OVERHEAD_BYTES + payload_bytes) * _SYMBOLS_PER_BYTE


def _symbols_at(samples: Samples, position: float, count: int) -> Samples:
    return matched_filter(samples, position, count * SAMPLES_PER_SYMBOL)[::SAMPLES_PER_SYMBOL]


def _steps(symbols: Samples, frequency: float) -> Samples:
    return np.asarray(symbols[1:] * symbols[:-1].conj() * cmath.rect(1, -frequency), np.complex64)


def _decide(steps: Samples) -> bytes:
    return np.packbits(steps.view(np.float32) < 0).tobytes()


def _follow_timing(
    samples: Samples, position: float, frequency: float, count: int
) -> tuple[Samples, float]:
    """`count` symbols from `position` on, and the drift of their timing."""
    stretches = round(count / _STRETCH_SYMBOLS)
    if stretches < 2:
        return _symbols_at(samples, position, count), 0.0
    size = math.ceil(count / stretches)
    offsets = range(0, count * SAMPLES_PER_SYMBOL, size * SAMPLES_PER_SYMBOL)
    pieces, positions = [], []
    for offset in offsets:
        pieces.append(_symbols_at(samples, position + offset, size))
        position -= _lateness(pieces[-1], frequency)
        positions.append(position)
    return np.concatenate(pieces)[:count], linear_regression(offsets, positions).slope


def _lateness(symbols: Samples, frequency: float) -> float:
    """How many samples too late these were taken: Mueller and Müller's detector, without phase."""
    power = np.square(np.abs(symbols), dtype=np.float64)
    error = float(_steps(symbols, frequency).real @ (power[:-1] - power[1:]))
    full_scale = 2 * PULSE_SLOPE * float(power @ power)
    return error / full_scale if 0 < full_scale < math.inf else 0.0
