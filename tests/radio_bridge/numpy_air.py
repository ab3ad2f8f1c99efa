"""An air made of numpy, with no sockets and no clock."""

import random
from collections import Counter

import numpy as np

from radio_bridge import Report
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.layout import choose_layout
from radio_bridge.iq.shared_radio import AccessPointStation
from radio_bridge.iq.station import StationPhy
from radio_bridge.iq.timeline import Timeline
from radio_bridge.iq.wire import Chunk, Tag
from slot_protocol import Result

RATE = 1e6
LOST_TAIL = 18  # as on a B200


class FrontEnd:
    """Its clock reads `ahead` samples more than the air's. It hears itself at `leak`."""

    def __init__(self, ahead, leak=1.0):
        self.timeline = Timeline()
        self.ahead = ahead
        self.leak = leak
        self.offset = 0
        self.deaf = False
        self.busy_until = 0
        self.is_late = lambda: False  # and then it drops the burst, and says nothing

    def hear(self, position, samples):
        seconds, fraction = divmod((position + self.ahead) / RATE, 1)
        tags = [Tag(0, "rx_time", (int(seconds), fraction)), Tag(0, "rx_rate", RATE)]
        if not self.deaf:
            self.timeline.feed(Chunk(self.offset, samples, tags))
        self.offset += len(samples)


class Air:
    """In real time: it waits for nobody, and cuts its stream anywhere. Station 0 always sends.

    With a `leak`, the access point has a node, which is the last station. An action may be a
    function of the slot's number on the air.
    """

    def __init__(self, settings, leak=None):
        self.rng = np.random.default_rng(0)
        self.layout = choose_layout(settings, RATE, lockstep=False)
        self.position = 0
        self.noise = 0.03
        self.sent = np.zeros(400 * self.layout.pitch, np.complex64)
        self.from_access_point = np.zeros_like(self.sent)
        self.ends = [FrontEnd(0), FrontEnd(5_000_321), FrontEnd(77_000_777)]
        self.stations = [
            StationPhy(end.timeline, 2.0, random.Random(end.ahead)) for end in self.ends[1:]
        ]
        self.actions = [(True, b"frame"), (False, None)]
        if leak is None:
            self.access_point = AccessPoint(self.ends[0].timeline, settings)
        else:
            self.ends[0].leak = leak
            self.access_point = AccessPointStation(
                self.ends[0].timeline, settings, random.Random(1)
            )
            self.stations.append(self.access_point)
            self.actions.append((False, None))
        self.reports = [{} for _ in self.stations]  # by the slot's number on the air

    def run(self, slots):
        """Each station's reports, counted."""
        counts = [Counter() for _ in self.stations]
        until = self.position + slots * self.layout.pitch
        while self.position < until:
            self._hear(int(self.rng.integers(1, 300)))
            self.access_point.advance()
            for index, station in enumerate(self.stations):
                new = station.take_reports() if station is self.access_point else station.advance()
                counts[index].update(new)
                self._answer(index, new)
            for end, role in zip(self.ends, [self.access_point, *self.stations], strict=False):
                for emission in role.outbox:
                    if emission.samples is None:
                        continue
                    is_data = role is not self.access_point or emission.start % self.layout.pitch
                    if not (is_data and end.is_late()):
                        if end.timeline.confirms:
                            role.note_in_time(emission.start)
                        self._send(end, emission.start - end.ahead, emission.samples[:-LOST_TAIL])
                role.outbox.clear()
        return counts

    def _hear(self, count):
        span = slice(self.position, self.position + count)
        noise = self.rng.normal(0, self.noise, 2 * count).astype(np.float32).view(np.complex64)
        for end in self.ends:
            lost = np.float32(1 - end.leak) * self.from_access_point[span]
            end.hear(self.position, self.sent[span] - lost + noise)
        self.position += count

    def _answer(self, index, reports):
        station, action, lanes = self.stations[index], self.actions[index], self.layout.lanes
        ahead_by = 0 if station is self.access_point else self.ends[index + 1].ahead
        for later, report in enumerate(reports, lanes - len(reports)):
            slot = report.slot - self.layout.number(ahead_by)
            self.reports[index][slot] = report
            chosen = action(slot + lanes) if callable(action) else action
            if chosen and later >= 0:
                station.act(*chosen, later)

    def _send(self, end, start, samples):
        assert start >= self.position, "a burst was handed over late"
        assert start >= end.busy_until, "a radio was handed its bursts out of order"
        end.busy_until = start + len(samples)
        self.sent[start : end.busy_until] += samples
        if end is self.ends[0]:
            self.from_access_point[start : end.busy_until] += samples

    def assert_in_step(self):
        self.run(5 * self.layout.lanes)
        sender, listener, *_ = self.run(10)
        assert set(sender) == {Report(Result.ACK)}
        assert set(listener) == {Report(Result.SUCCESS, b"frame")}
        assert 9 <= sender.total() <= 11
