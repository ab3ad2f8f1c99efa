"""Symbols to samples and back: root-raised-cosine pulses, two samples a symbol."""

import math

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Symbols = NDArray[np.complex128]
Bits = NDArray[np.uint8]

# Root mean square of a burst. Its peaks stay below 1, the full scale of a converter.
AMPLITUDE = 0.5
# A USRP B200 stops sending while about 18 samples are still in its filters. Zeros push them out.
TAIL_SAMPLES = 48
SAMPLES_PER_SYMBOL = 2
PULSE_SAMPLES = 17
# Sampling one sample late changes a pulse by this much at the symbols either side of its own.
PULSE_SLOPE = math.pi / 8

_ROLL_OFF = 0.5
_TIMING_STEPS = 32
# Limits the estimate of SNR to about 60 dB either way.
_LEAST_SHARE = 1e-6


def _pulse(delay: float) -> Samples:
    """The pulse of unit energy, `delay` samples late."""
    # The nudge steps over the formula's removable singularities.
    t = (np.arange(PULSE_SAMPLES) - PULSE_SAMPLES // 2 - delay) / SAMPLES_PER_SYMBOL + 1e-7
    shape = np.sin(np.pi * t * (1 - _ROLL_OFF))
    shape += 4 * _ROLL_OFF * t * np.cos(np.pi * t * (1 + _ROLL_OFF))
    shape /= t * (1 - (4 * _ROLL_OFF * t) ** 2)
    return np.asarray(shape / np.linalg.norm(shape), np.complex64)


_SENT_PULSE = _pulse(0.0) * np.float32(AMPLITUDE * np.sqrt(SAMPLES_PER_SYMBOL))
_DELAYED_PULSES = [_pulse(step / _TIMING_STEPS - 0.5) for step in range(_TIMING_STEPS)]


def shift_register(degree: int, tap: int, count: int) -> Bits:
    """Bits of the maximal-length sequence of x^degree + x^tap + 1."""
    bits = [1] * degree
    for _ in range(count):
        bits.append(bits[-degree] ^ bits[-tap])
    return np.array(bits[degree:], np.uint8)


def qpsk(bits: Bits) -> Symbols:
    """Each pair of bits as the signs of a symbol's real and imaginary parts."""
    return np.asarray((1.0 - 2.0 * bits) * np.sqrt(0.5)).view(np.complex128)


def spread(symbols: Symbols) -> Samples:
    """Symbols at their places in the sample stream, with zeros between."""
    samples = np.zeros(len(symbols) * SAMPLES_PER_SYMBOL, np.complex64)
    samples[::SAMPLES_PER_SYMBOL] = symbols
    return samples


def span(symbols: int) -> int:
    """How many samples the pulses of this many symbols cover."""
    return symbols * SAMPLES_PER_SYMBOL + PULSE_SAMPLES - 1


def shape(symbols: Symbols) -> Samples:
    """What to transmit: a pulse for each symbol, and the tail."""
    samples = np.zeros(span(len(symbols)) + TAIL_SAMPLES, np.complex64)
    samples[:-TAIL_SAMPLES] = np.convolve(spread(symbols), _SENT_PULSE)
    return samples


def matched_filter(samples: Samples, position: float, count: int) -> Samples:
    """The strength of a pulse that starts at `position`, and at each sample after, `count` in all.

    `position` may lie between samples. Beyond the samples there is taken to be silence.
    """
    first, step = divmod(math.floor((position + 0.5) * _TIMING_STEPS + 0.5), _TIMING_STEPS)
    end = first + count + PULSE_SAMPLES - 1
    before, after = max(0, -first), max(0, end - len(samples))
    if before or after:
        samples = np.pad(samples, (before, after))
    filtered = np.correlate(samples[first + before : end + before], _DELAYED_PULSES[step])
    return np.asarray(filtered, np.complex64)


def snr_db(symbols: Samples) -> float:
    """The SNR per sample of symbols sent at one amplitude, by the M2M4 estimator."""
    power = np.square(np.abs(symbols), dtype=np.float64)
    # The fourth moment over the square of the second is 1 without noise, and 2 without signal.
    kurtosis = len(power) * float(power @ power) / float(power.sum()) ** 2
    signal = math.sqrt(max(2 - kurtosis, _LEAST_SHARE**2))
    return 10 * math.log10(signal / max(1 - signal, _LEAST_SHARE) / SAMPLES_PER_SYMBOL)
