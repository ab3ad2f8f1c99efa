"""From the samples of a coded burst to its symbols. native/equaliser.c does the same, faster.

The equaliser is a linear filter with a tap at every sample, after the matched filter. It is fitted
to the preamble once. Two loops then follow the carrier's phase and the timing through the burst.
"""

import cmath
import math
from statistics import linear_regression

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from radio_bridge.iq.modem.preamble import Preamble
from radio_bridge.iq.modem.waveform import (
    PULSE_SLOPE,
    SAMPLES_PER_SYMBOL,
    Samples,
    matched_filter,
    shift_register,
)

_TRAINING = 32
PREAMBLE = Preamble((1.0 - 2.0 * shift_register(5, 2, _TRAINING)).astype(np.complex128))
# Each preamble symbol's distance from the preamble's middle, where the phase is taken to be 0.
_FROM_MIDDLE = np.arange(_TRAINING) - (_TRAINING - 1) / 2

_TAPS = 20
# Most taps look back, because most echoes are weaker than the first path.
_MAIN_TAP = 13
# A further tap must remove this many times the error that a useless one removes on average.
_SIGNIFICANT = 5.0
_MOST_TAPS = 10
# Keeps the fit well conditioned when there is no noise.
_RIDGE = 1e-4

# The loops are updated once in this many symbols.
_BLOCK = 8
# Each loop averages over all the blocks so far, until there are this many.
_PHASE_MEMORY = 24
_TIMING_MEMORY = 48
_FROM_BLOCK_MIDDLE = np.arange(_BLOCK) - (_BLOCK - 1) / 2


def acquire(samples: Samples, latest_start: int) -> tuple[float, float]:
    """Where the strongest burst starts, and its carrier offset in radians a symbol."""
    arrival, frequency = PREAMBLE.find(samples, latest_start)
    # The turn from one part of the preamble to the next is a finer measure than one step. It is
    # also ambiguous, and an echo biases the step, so quarters come before halves.
    received = _windows(samples, arrival, _TRAINING)[:, _MAIN_TAP]
    for size in (_TRAINING // 4, _TRAINING // 2):
        parts = (received * _turned_preamble(frequency).conj()).reshape(-1, size).sum(axis=1)
        frequency += cmath.phase(np.vdot(parts[:-1], parts[1:])) / size
    return arrival, frequency


def train(samples: Samples, arrival: float, frequency: float) -> bytes:
    """The equaliser's taps, as complex64, by least squares with forward selection.

    So short a preamble cannot fit every tap without fitting the noise. Taps that do not clearly
    help stay at 0, and a channel without an echo usually gets the main tap alone.
    """
    columns = np.column_stack((_windows(samples, arrival, _TRAINING), _turned_preamble(frequency)))
    # The normal equations. Their last element is the squared error of the fit so far.
    system = columns.conj().T @ columns
    ridge = _RIDGE * system[_MAIN_TAP, _MAIN_TAP].real
    taps = np.zeros(_TAPS, np.complex64)
    if not 0 < ridge < math.inf:
        return taps.tobytes()
    system[range(_TAPS), range(_TAPS)] += ridge
    chosen: list[int] = []
    tap = _MAIN_TAP
    while len(chosen) < _MOST_TAPS:
        chosen.append(tap)
        row = system[tap] / system[tap, tap].real
        system -= np.outer(system[:, tap], row)
        system[tap] = row
        gains = np.abs(system[:-1, -1]) ** 2 / system.diagonal()[:-1].real
        gains[chosen] = 0
        tap = int(gains.argmax())
        if gains[tap] * (_TRAINING - len(chosen)) <= _SIGNIFICANT * system[-1, -1].real:
            break
    taps[chosen] = system[chosen, -1]
    return taps.tobytes()


def equalise(
    samples: Samples, arrival: float, frequency: float, taps: bytes, count: int
) -> tuple[bytes, float, float]:
    """`count` symbols after the preamble as complex64, their carrier offset, and their drift."""
    weights = np.frombuffer(taps, np.complex64)
    blocks = np.zeros((math.ceil(count / _BLOCK), _BLOCK), np.complex64)
    offsets, positions = [], []
    position = arrival
    # The phase belongs to a block's middle, here to that of the preamble's last block.
    phase = frequency * (_TRAINING - _BLOCK) / 2
    for index, block in enumerate(blocks):
        before = _TRAINING // _BLOCK + index
        offset = before * _BLOCK * SAMPLES_PER_SYMBOL
        phase += frequency * _BLOCK
        symbols = _windows(samples, position + offset, _BLOCK) @ weights
        symbols *= np.exp(-1j * (phase + frequency * _FROM_BLOCK_MIDDLE))

        # These gains make the phase the least-squares line through the last `n` blocks.
        n = min(before + 1, _PHASE_MEMORY)
        error = _limit(np.vdot(_nearest(symbols), symbols).imag / _BLOCK)
        correction = error * (4 * n - 2) / (n * (n + 1))
        phase += correction
        frequency += error * 6 / (n * (n + 1) * _BLOCK)
        block[:] = symbols * cmath.rect(1, -correction)

        # Mueller and Müller's detector.
        decided = _nearest(block)
        skew = np.vdot(decided[1:], block[:-1]).real - np.vdot(decided[:-1], block[1:]).real
        lateness = _limit(skew / (2 * PULSE_SLOPE * (_BLOCK - 1)))
        offsets.append(offset)
        positions.append(position - lateness)
        position -= lateness / min(before + 1, _TIMING_MEMORY)
    mean_frequency = phase / (before * _BLOCK - (_TRAINING - _BLOCK) / 2)
    drift = linear_regression(offsets, positions).slope
    return blocks.ravel()[:count].tobytes(), mean_frequency, drift


def _windows(samples: Samples, position: float, count: int) -> Samples:
    """What the taps see of `count` symbols from `position` on: a row for each symbol."""
    length = (count - 1) * SAMPLES_PER_SYMBOL + _TAPS
    filtered = matched_filter(samples, position - _MAIN_TAP, length)
    return sliding_window_view(filtered, _TAPS)[::SAMPLES_PER_SYMBOL]


def _turned_preamble(frequency: float) -> Samples:
    return np.asarray(PREAMBLE.symbols * np.exp(1j * frequency * _FROM_MIDDLE))


def _nearest(symbols: Samples) -> Samples:
    return np.copysign(np.float32(math.sqrt(0.5)), symbols.view(np.float32)).view(np.complex64)


def _limit(error: float) -> float:
    """No burst gives a larger error. A stray pulse can, and must not throw a loop far."""
    return min(1.0, max(-1.0, float(error)))
