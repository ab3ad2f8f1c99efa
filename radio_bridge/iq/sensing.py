"""Telling idle, success and collision apart."""

import numpy as np

from radio_bridge.iq.modem import BurstFormat, Kind, Reception, Samples
from slot_protocol import Result

NOISE_SAMPLES = 96
_NOISE_STEP = 1 / 16
# Keeps the floor able to rise again after a stretch of exact zeros.
_LOWEST_FLOOR = 1e-12
# A burst has next to no energy in this many samples, half at each end.
_RAMP_SAMPLES = 16


class Sensor:
    """Judges data sub-slots against a noise floor that it measures in the gap before each."""

    def __init__(self, threshold_db: float) -> None:
        self.noise_floor: float | None = None
        # The greatest power in the last sub-slot. Both are per sample.
        self.power = 0.0
        self._threshold = 10 ** (threshold_db / 10)

    def hear(
        self, burst_format: BurstFormat, samples: Samples, guard: int
    ) -> tuple[Result, Reception | None]:
        """`samples` are `NOISE_SAMPLES` of the gap, then the sub-slot with a guard on each side."""
        # All bursts start together, so the span of the shortest one holds the energy of any.
        window = burst_format.burst_samples(0) - _RAMP_SAMPLES
        head = samples[: NOISE_SAMPLES + 2 * guard + window]
        energy = np.cumsum(np.abs(head) ** 2, dtype=np.float64)[NOISE_SAMPLES - 1 :]
        floor = self._follow_floor(float(energy[0]) / NOISE_SAMPLES)
        self.power = float((energy[window:] - energy[:-window]).max()) / window
        if self.power <= floor * self._threshold:
            return Result.IDLE, None
        heard = burst_format.demodulate(samples[NOISE_SAMPLES:], 2 * guard)
        if heard is None or heard.burst.kind is Kind.BEACON:
            return Result.COLLISION, None
        return Result.SUCCESS, heard

    def _follow_floor(self, measured: float) -> float:
        if self.noise_floor is None or measured < self.noise_floor / 4:
            floor = measured
        else:
            # Capped, so that one stray burst in the gap does not deafen the station.
            rise = min(measured - self.noise_floor, self.noise_floor)
            floor = self.noise_floor + _NOISE_STEP * rise
        self.noise_floor = max(floor, _LOWEST_FLOOR)
        return self.noise_floor
