"""A few seconds of listening to a flowgraph, for `kiss bridge --check`. Nothing is transmitted."""

import math
import random
import time
from contextlib import closing
from dataclasses import dataclass
from statistics import median

import numpy as np

from kiss_base.errors import RunError
from kiss_base.stop import Stop
from radio_bridge.driver import Waiter
from radio_bridge.iq.link import Link
from radio_bridge.iq.modem import FORMATS, BurstFormat, Reception, Samples
from radio_bridge.iq.receiver import decibels
from radio_bridge.iq.sensing import NOISE_SAMPLES, Sensor
from radio_bridge.iq.station import StationPhy
from radio_bridge.iq.timeline import Emission
from radio_bridge.settings import DEFAULT_THRESHOLD_DB, BridgeSettings
from slot_protocol import Result

SURVEY_S = 4.0
_PATIENCE_S = 10.0  # for the first time stamp
_PROBE = np.zeros(64, np.complex64)
_PROBE_EVERY_S = 0.02
_PROBE_LOST_S = 1.0
_MOST_NOISE_SAMPLES = 2**20
# About as many samples as a slot's energy is measured over.
_WINDOW = min(each.burst_samples(0) for each in FORMATS.values())
_THRESHOLD_MARGIN_DB = 0.5
# For decoding and for the node's choice, and then a margin for delays longer than any seen.
_THINKING_MS, _TURNAROUND_MARGIN = 2.0, 1.5


@dataclass
class Survey:
    """None stands for what could not be measured."""

    sample_rate: float
    lockstep: bool
    interruptions: int
    peak_dbfs: float
    noise_floor_dbfs: float | None = None
    threshold_db: float | None = None
    format: str | None = None
    lanes: int | None = None
    turnaround_now_ms: float | None = None
    beacons_due: int = 0
    beacons_decoded: int = 0
    snr_db: float | None = None
    carrier_offset_hz: float | None = None
    clock_offset_ppm: float | None = None
    latency_ms: float | None = None
    worst_latency_ms: float | None = None
    turnaround_ms: int | None = None


class _Noise:
    def __init__(self) -> None:
        self._pieces: list[Samples] = []
        self._count = 0

    def add(self, samples: Samples) -> None:
        if self._count < _MOST_NOISE_SAMPLES:
            self._pieces.append(samples.copy())
            self._count += len(samples)

    def floor_and_threshold(self) -> tuple[float, float] | tuple[None, None]:
        """The threshold is one that this noise passes in at most one window of a thousand."""
        if self._count < _WINDOW:
            return None, None
        power = np.abs(np.concatenate(self._pieces)[: self._count // _WINDOW * _WINDOW]) ** 2
        windows = power.reshape(-1, _WINDOW).mean(axis=1)
        floor = decibels(float(np.median(windows)))
        excess = decibels(float(np.quantile(windows, 0.999))) - floor + _THRESHOLD_MARGIN_DB
        return floor, max(DEFAULT_THRESHOLD_DB, math.ceil(2 * excess) / 2)


class _GapSensor(Sensor):
    """Keeps the gaps between bursts, which are the only noise to be had on a busy channel."""

    def __init__(self, threshold_db: float) -> None:
        super().__init__(threshold_db)
        self.gaps = _Noise()

    def hear(
        self, burst_format: BurstFormat, samples: Samples, guard: int
    ) -> tuple[Result, Reception | None]:
        self.gaps.add(samples[:NOISE_SAMPLES])
        return super().hear(burst_format, samples, guard)


class _Prober:
    """Times the way from the antenna to this process and back.

    It asks for a burst of zeros at the time of a sample that has just come. The radio drops that as
    late, and says what its clock read.
    """

    def __init__(self, link: Link) -> None:
        self.latencies_ms: list[float] = []
        self._link = link
        self._asked: tuple[int, int] | None = None  # the timeline's epoch, and the position
        self._next = 0.0

    def step(self, oldest_new: int, now: float) -> None:
        link, timeline = self._link, self._link.timeline
        if self._asked and link.late_at:
            epoch, position = self._asked
            if epoch == timeline.epoch:
                self.latencies_ms.append((link.late_at[0] - position) / timeline.rate * 1000)
            self._asked, self._next = None, now + _PROBE_EVERY_S
        if now >= self._next and oldest_new < timeline.end and not timeline.lockstep:
            self._asked, self._next = (timeline.epoch, oldest_new), now + _PROBE_LOST_S
            link.send([Emission(0, oldest_new, _PROBE)], now)


def survey(settings: BridgeSettings, stop: Stop, *, insecure: bool = False) -> Survey:
    with closing(Link(settings.rx, settings.tx, insecure=insecure, expects_late=True)) as link:
        timeline, waiter = link.timeline, Waiter([], link.rx)
        _wait_for_clock(link, waiter, settings.rx, stop)
        station = StationPhy(timeline, settings.threshold_db, random.Random())
        sensor = station.receiver.sensor = _GapSensor(settings.threshold_db)
        prober, everything = _Prober(link), _Noise()
        first_epoch, peak, seen = timeline.epoch, 0.0, timeline.start
        until = time.monotonic() + SURVEY_S
        while (now := time.monotonic()) < until and not stop.requested:
            link.receive(now)
            if timeline.has_clock:
                oldest_new = seen if timeline.start <= seen <= timeline.end else timeline.start
                new, seen = timeline.between(oldest_new, timeline.end), timeline.end
                peak = max(peak, float(np.abs(new).max(initial=0)))
                everything.add(new)
                prober.step(oldest_new, now)
            if station.advance() and station.layout:
                for ahead in range(station.layout.lanes):
                    station.act(False, None, ahead)
            link.send(station.outbox, now)
            waiter.wait()
    breaks = timeline.epoch - first_epoch
    found = Survey(timeline.rate, timeline.lockstep, breaks, decibels(peak**2))
    noise = sensor.gaps if station.beacons_decoded else everything
    found.noise_floor_dbfs, found.threshold_db = noise.floor_and_threshold()
    _add_beacons(found, station)
    if latencies := prober.latencies_ms:
        found.latency_ms, found.worst_latency_ms = median(latencies), max(latencies)
        found.turnaround_ms = math.ceil(_TURNAROUND_MARGIN * (max(latencies) + _THINKING_MS))
    return found


def _wait_for_clock(link: Link, waiter: Waiter, rx: str, stop: Stop) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not link.timeline.has_clock:
        if time.monotonic() > deadline or stop.requested:
            raise RunError(
                f"no samples with an rx_time tag came from {rx}; start the flowgraph first, "
                "and give it the same --rx and --tx"
            )
        waiter.wait()
        link.receive(time.monotonic())


def _add_beacons(found: Survey, station: StationPhy) -> None:
    found.beacons_due, found.beacons_decoded = station.beacons_due, station.beacons_decoded
    found.snr_db = station.receiver.snr_db
    found.carrier_offset_hz = station.receiver.carrier_offset_hz
    found.clock_offset_ppm = station.clock_offset_ppm
    if layout := station.layout:
        found.format, found.lanes = layout.format, layout.lanes
        found.turnaround_now_ms = layout.turnaround / found.sample_rate * 1000
