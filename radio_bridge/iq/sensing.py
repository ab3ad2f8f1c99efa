"""Telling idle, success and collision apart."""

import numpy as np

from radio_bridge.iq.layout import Layout
from radio_bridge.iq.modem import Burst, Kind, burst_samples, demodulate
from radio_bridge.iq.timeline import Timeline
from slot_protocol import Result

_NOISE_SAMPLES = 96
_NOISE_STEP = 1 / 16
# Keeps the floor able to rise again after a stretch of exact zeros.
_LOWEST_FLOOR = 1e-12
# All bursts start together, so the span of the shortest one holds the energy of any.
_ENERGY_SAMPLES = burst_samples(0) - 16


class Sensor:
    """Judges data sub-slots against a noise floor that it measures in the gap before each."""

    def __init__(self, threshold_db: float) -> None:
        self._threshold = 10 ** (threshold_db / 10)
        self._floor: float | None = None

    def judge(
        self, timeline: Timeline, slot_start: int, layout: Layout
    ) -> tuple[Result, Burst | None]:
        earliest = slot_start + layout.data_start - layout.guard
        heard = timeline.between(earliest - _NOISE_SAMPLES, slot_start + layout.data_end)
        head = heard[: _NOISE_SAMPLES + 2 * layout.guard + _ENERGY_SAMPLES]
        energy = np.cumsum(np.abs(head) ** 2, dtype=np.float64)[_NOISE_SAMPLES - 1 :]
        floor = self._follow_floor(float(energy[0]) / _NOISE_SAMPLES)
        power = (energy[_ENERGY_SAMPLES:] - energy[:-_ENERGY_SAMPLES]).max() / _ENERGY_SAMPLES
        if power <= floor * self._threshold:
            return Result.IDLE, None
        found = demodulate(heard[_NOISE_SAMPLES:], 2 * layout.guard)
        if found is None or found[1].kind is Kind.BEACON:
            return Result.COLLISION, None
        return Result.SUCCESS, found[1]

    def _follow_floor(self, measured: float) -> float:
        if self._floor is None or measured < self._floor / 4:
            floor = measured
        else:
            # Capped, so that one stray burst in the gap does not deafen the station.
            floor = self._floor + _NOISE_STEP * (min(measured, 2 * self._floor) - self._floor)
        self._floor = max(floor, _LOWEST_FLOOR)
        return self._floor
