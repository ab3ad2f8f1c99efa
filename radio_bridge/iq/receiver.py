"""Listening to the data part of a slot, and what has been measured of the bursts heard."""

import math
from collections import deque
from statistics import median

from radio_bridge.iq.layout import Layout
from radio_bridge.iq.modem import Kind, Reception
from radio_bridge.iq.sensing import NOISE_SAMPLES, Sensor
from radio_bridge.iq.timeline import Timeline
from radio_bridge.open_slot import Heard
from slot_protocol import Result

_BURSTS_REMEMBERED = 100
_LEAST_POWER = 1e-20


class Receiver:
    def __init__(self, timeline: Timeline, threshold_db: float) -> None:
        self.sensor = Sensor(threshold_db)
        # A station's beacons, or the frames that an access point hears.
        self.measured: deque[Reception] = deque(maxlen=_BURSTS_REMEMBERED)
        self._timeline = timeline

    def hear_data(self, slot_start: int, layout: Layout) -> tuple[Result, Reception | None]:
        first = slot_start + layout.data_start - layout.guard - NOISE_SAMPLES
        samples = self._timeline.between(first, slot_start + layout.data_end)
        return self.sensor.hear(layout.burst_format, samples, layout.guard)

    @property
    def noise_floor_dbfs(self) -> float | None:
        return None if self.sensor.noise_floor is None else decibels(self.sensor.noise_floor)

    @property
    def snr_db(self) -> float | None:
        return median(each.snr_db for each in self.measured) if self.measured else None

    @property
    def carrier_offset_hz(self) -> float | None:
        offsets = [each.carrier_offset * self._timeline.rate for each in self.measured]
        return median(offsets) if offsets else None


def as_heard(result: Result, reception: Reception | None) -> Heard:
    if reception is None:
        return Heard(result)
    burst = reception.burst
    return Heard(result, burst.token, burst.payload if burst.kind is Kind.FRAME else None)


def decibels(power: float) -> float:
    return 10 * math.log10(max(power, _LEAST_POWER))
