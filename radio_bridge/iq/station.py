"""A node's side of the air, without I/O: samples and actions in, reports and bursts out."""

import random
from dataclasses import replace

from kiss_base.logs import log
from radio_bridge.driver import Report
from radio_bridge.iq.layout import BEACON_SAMPLES, Layout
from radio_bridge.iq.modem import Burst, Kind, demodulate, likely_starts, modulate
from radio_bridge.iq.sensing import Sensor
from radio_bridge.iq.timeline import Emission, Timeline
from slot_protocol import Result

# A station keeps counting slots through this many beacons that it cannot decode.
MAX_LOST_BEACONS = 8
_SEARCH_STEP = 4096
_SEARCH_MARGIN = 4


class StationPhy:
    """Follows the beacon. `layout` is None while it searches for one."""

    def __init__(self, timeline: Timeline, threshold_db: float, tokens: random.Random) -> None:
        self.layout: Layout | None = None
        self.slot_start = 0
        self.outbox: list[Emission] = []
        # Counted while it follows the slots. How many pass during a search, it cannot know.
        self.beacons_due = self.beacons_decoded = 0
        self._timeline = timeline
        self._epoch = timeline.epoch
        self._sensor = Sensor(threshold_db)
        self._tokens = tokens
        self._promised = 0
        self._lost_beacons = 0
        # False from a loss of the slot clock until the next report, so no stale action goes out.
        self._may_act = False
        self._sensing = False
        self._sent_token: int | None = None

    def advance(self) -> list[Report]:
        """Use up what the timeline holds."""
        timeline = self._timeline
        if self._epoch != timeline.epoch:
            self._epoch, self._promised = timeline.epoch, 0
            self._drop_lock()
        reports = []
        while timeline.has_clock and (layout := self.layout or self._search()):
            if timeline.end < self.slot_start + layout.slot + layout.beacon_end:
                if not self._may_act or self._too_late(layout):
                    self._promise(self._next_chance(layout))
                break
            reports.append(self._close_slot(layout))
        return reports

    def act(self, transmit: bool, frame: bytes | None) -> None:
        layout = self.layout
        if layout is None or not self._may_act or self._too_late(layout):
            return
        self._may_act = False
        if not transmit:
            self._sensing = True
            self._promise(self._next_chance(layout))
            return
        self._sent_token = self._tokens.randrange(1, 2**32)
        burst = Burst(Kind.EMPTY if frame is None else Kind.FRAME, self._sent_token, frame or b"")
        self._promised = self._next_chance(layout)
        start = self.slot_start + layout.data_start
        self.outbox.append(Emission(self._promised, start, modulate(burst)))

    def _next_chance(self, layout: Layout) -> int:
        """The earliest that the next slot's burst could start, should its beacon come early."""
        return self.slot_start + layout.slot + layout.data_start - layout.guard

    def _too_late(self, layout: Layout) -> bool:
        start = self.slot_start + layout.data_start
        if self._timeline.lockstep:
            return max(self._timeline.end, self._promised) > start
        # The radio is already past the last sample received, and the burst has yet to reach it.
        return self._timeline.end > start - layout.turnaround // 4

    def _promise(self, quiet_until: int) -> None:
        if quiet_until > self._promised:
            self._promised = quiet_until
            self.outbox.append(Emission(quiet_until))

    def _search(self) -> Layout | None:
        timeline = self._timeline
        heard = timeline.between(timeline.start, timeline.end)
        for likely in likely_starts(heard):
            first = max(0, likely - _SEARCH_MARGIN)
            found = demodulate(heard[first:], 2 * _SEARCH_MARGIN)
            if found and found[1].kind is Kind.BEACON and (got := Layout.unpack(found[1].payload)):
                self.layout, self._lost_beacons = got, 0
                self.slot_start = timeline.start + first + found[0]
                log.info("beacon found", slot_samples=got.slot, frame_bytes=got.frame_bytes)
                return got
        timeline.forget_before(timeline.end - BEACON_SAMPLES - 2 * _SEARCH_MARGIN)
        if self._promised < timeline.end + _SEARCH_STEP // 2:
            self._promise(timeline.end + _SEARCH_STEP)
        return None

    def _close_slot(self, layout: Layout) -> Report:
        due = self.slot_start + layout.slot
        self.beacons_due += 1
        window = self._timeline.between(due - layout.guard, due + layout.beacon_end)
        found = demodulate(window, 2 * layout.guard)
        if found and found[1].kind is Kind.BEACON and found[1].payload == layout.packed:
            due += found[0] - layout.guard
            self.beacons_decoded += 1
            self._lost_beacons, acknowledged = 0, found[1].token
        else:
            self._lost_beacons, acknowledged = self._lost_beacons + 1, 0
        number = (self.slot_start + layout.slot // 2) // layout.slot
        report = replace(self._outcome(layout, acknowledged), slot=number)
        self.slot_start = due
        self._timeline.forget_before(due)
        self._may_act, self._sensing, self._sent_token = True, False, None
        if self._lost_beacons > MAX_LOST_BEACONS:
            log.warning("beacon lost; resynchronising", slots=self._lost_beacons)
            self._drop_lock()
        return report

    def _outcome(self, layout: Layout, acknowledged: int) -> Report:
        if self._sent_token is not None:
            return Report(Result.ACK if acknowledged == self._sent_token else Result.NO_ACK)
        if not self._sensing:
            return Report(Result.MISSED)
        result, burst = self._sensor.judge(self._timeline, self.slot_start, layout)
        return Report(result, burst.payload if burst and burst.kind is Kind.FRAME else None)

    def _drop_lock(self) -> None:
        self.layout = None
        self._may_act, self._sensing, self._sent_token = False, False, None
