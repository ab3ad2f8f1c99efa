"""Finding a burst by the phase steps between its first symbols.

A carrier offset adds one constant to every step, so it does not weaken the match.
"""

import numpy as np
from numpy.typing import NDArray

from radio_bridge.iq.modem.waveform import (
    PULSE_SAMPLES,
    SAMPLES_PER_SYMBOL,
    Samples,
    Symbols,
    matched_filter,
    span,
    spread,
)

# Share of a perfect match from which a place is worth trying to decode.
_LIKELY = 0.6


class Preamble:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.span = span(len(symbols))
        self._steps = spread(symbols[1:] * symbols[:-1].conj())

    def find(self, samples: Samples, latest_start: int) -> tuple[float, float]:
        """Where the best match starts, and its carrier offset in radians a symbol."""
        match = np.correlate(_steps_at_every_sample(samples, latest_start + self.span), self._steps)
        strength = np.abs(match)
        peak = int(strength.argmax())
        return peak + _peak_offset(strength, peak), float(np.angle(match[peak]))

    def likely_starts(self, samples: Samples) -> list[int]:
        if len(samples) <= self.span:
            return []
        steps = _steps_at_every_sample(samples, len(samples))
        strength = np.abs(np.correlate(steps, self._steps))
        best_possible = np.correlate(np.abs(steps), np.abs(self._steps))
        return [int(start) for start in np.flatnonzero(strength > _LIKELY * best_possible)]


def _steps_at_every_sample(samples: Samples, end: int) -> Samples:
    filtered = matched_filter(samples, 0, min(end, len(samples)) - PULSE_SAMPLES + 1)
    steps = filtered[SAMPLES_PER_SYMBOL:] * filtered[:-SAMPLES_PER_SYMBOL].conj()
    return np.asarray(steps, np.complex64)


def _peak_offset(values: NDArray[np.float32], peak: int) -> float:
    """Where between samples a parabola through the peak has its top, from -0.5 to 0.5."""
    if not 0 < peak < len(values) - 1:
        return 0.0
    before, top, after = values[peak - 1 : peak + 2].tolist()
    curvature = 2 * top - before - after
    return 0.5 * (after - before) / curvature if 0 < curvature < np.inf else 0.0
