"""A node's side of the air, without I/O: samples and actions in, reports and bursts out."""

import random
from collections import deque

from kiss_base.logs import log
from radio_bridge.driver import Report
from radio_bridge.iq.layout import LONGEST_BEACON, Layout, warn_if_slow
from radio_bridge.iq.modem import FORMATS, Kind
from radio_bridge.iq.open_slot import BurstSlot
from radio_bridge.iq.receiver import Receiver, as_heard
from radio_bridge.iq.timeline import Emission, Timeline
from slot_protocol import Result

# A station keeps counting slots through this many beacons of each lane that it cannot decode.
MAX_LOST_BEACONS = 8
_SEARCH_STEP = 4096
_SEARCH_MARGIN = 4


class StationPhy:
    """Follows the beacons. `layout` is None while it searches for one.

    One slot of each lane is open. Each beacon closes the oldest, and opens another.
    """

    def __init__(self, timeline: Timeline, threshold_db: float, tokens: random.Random) -> None:
        self.layout: Layout | None = None
        self.outbox: list[Emission] = []
        self.receiver = Receiver(timeline, threshold_db)
        # Counted while it follows the slots. How many pass during a search, it cannot know.
        self.beacons_due = self.beacons_decoded = 0
        self.unconfirmed = 0  # bursts that count as missed, as the radio never confirmed them
        # How much faster the access point's sample clock runs, by the times of its beacons.
        self.clock_offset_ppm: float | None = None
        self._timeline = timeline
        self._epoch = timeline.epoch
        self._tokens = tokens
        self._promised = 0
        self._lost_beacons = 0
        self._beacon_at = 0  # the latest, whether or not it was decoded
        # Its position, whole and fraction, as a float cannot hold both; and `beacons_due` then.
        self._first_beacon = (0, 0.0, 0)
        # Empty from a loss of the slot clock until the next report, so no stale action goes out.
        self._open: deque[BurstSlot] = deque()
        self._unannounced = 0  # open slots whose first beacon is still to come
        self._passed = 0  # open slots that have had their action, or their chance of one

    def advance(self) -> list[Report]:
        """Use up what the timeline holds. The reports are all of one layout."""
        timeline = self._timeline
        if self._epoch != timeline.epoch:
            self._epoch, self._promised = timeline.epoch, 0
            self._drop_lock()
        reports: list[Report] = []
        while timeline.has_clock and (layout := self.layout or self._search()):
            if timeline.end < self._beacon_at + layout.pitch + layout.beacon_end:
                self._give_up_late_slots(layout)
                break
            reports += self._take_beacon(layout)
            if self._lost_beacons > MAX_LOST_BEACONS * layout.lanes:
                log.warning("beacon lost; resynchronising", slots=self._lost_beacons)
                self._drop_lock()
                self._promise(timeline.end + _SEARCH_STEP)
                break
        return reports

    def act(self, transmit: bool, frame: bytes | None, ahead: int = 0) -> None:
        """Act in the open slot that has `ahead` others before it, and pass over those."""
        layout = self.layout
        if layout is None or not self._passed <= ahead < len(self._open):
            return
        if self._too_late(ahead, layout):
            return
        slot, self._passed = self._open[ahead], ahead + 1
        if not transmit:
            slot.sensing = True
            self._promise(self._next_chance(layout))
            return
        samples = layout.burst_format.modulate(slot.burst_for(frame, self._tokens))
        self._promised = self._next_chance(layout)
        start = self._data_start(ahead, layout)
        slot.unconfirmed = start if self._timeline.confirms else None
        self.outbox.append(Emission(self._promised, start, samples))

    def note_in_time(self, start: int) -> None:
        for slot in self._open:
            slot.confirm(start)

    def note_late(self, position: int) -> None:
        """The radio dropped a burst, because its clock already read `position`."""
        if layout := self.layout:
            for ahead, slot in reversed(list(enumerate(self._open))):
                due = self._data_start(ahead, layout) - layout.guard
                if slot.token and not slot.dropped and due <= position:
                    slot.dropped = True
                    return

    def _start(self, ahead: int, layout: Layout) -> int:
        return self._beacon_at + (ahead + self._unannounced + 1 - layout.lanes) * layout.pitch

    def _data_start(self, ahead: int, layout: Layout) -> int:
        return self._start(ahead, layout) + layout.data_start

    def _next_chance(self, layout: Layout) -> int:
        """The earliest that the next burst could start, should a beacon come early."""
        if not self._open:
            return self._beacon_at + layout.pitch + layout.data_start - layout.guard
        return self._data_start(self._passed, layout) - layout.guard

    def _too_late(self, ahead: int, layout: Layout) -> bool:
        start = self._data_start(ahead, layout)
        if self._timeline.lockstep:
            return max(self._timeline.end, self._promised) > start
        # The radio is already past the last sample received, and the burst has yet to reach it.
        return self._timeline.end > start - layout.turnaround // 4

    def _give_up_late_slots(self, layout: Layout) -> None:
        while self._passed < len(self._open) and self._too_late(self._passed, layout):
            self._passed += 1
        self._promise(self._next_chance(layout))

    def _promise(self, quiet_until: int) -> None:
        if quiet_until > self._promised:
            self._promised = quiet_until
            self.outbox.append(Emission(quiet_until))

    def _search(self) -> Layout | None:
        timeline = self._timeline
        samples = timeline.between(timeline.start, timeline.end)
        for burst_format in FORMATS.values():
            for likely in burst_format.likely_starts(samples):
                first = max(0, likely - _SEARCH_MARGIN)
                heard = burst_format.demodulate(samples[first:], 2 * _SEARCH_MARGIN)
                if not heard or heard.burst.kind is not Kind.BEACON:
                    continue
                if layout := Layout.unpack(heard.burst.payload):
                    self._lock(layout, timeline.start + first, heard.arrival)
                    return layout
        timeline.forget_before(timeline.end - LONGEST_BEACON - 2 * _SEARCH_MARGIN)
        if self._promised < timeline.end + _SEARCH_STEP // 2:
            self._promise(timeline.end + _SEARCH_STEP)
        return None

    def _lock(self, layout: Layout, first: int, arrival: float) -> None:
        self.layout, self._lost_beacons = layout, 0
        self._beacon_at = first + round(arrival)
        self._first_beacon = (self._beacon_at, arrival - round(arrival), self.beacons_due)
        log.info(
            "beacon found",
            slot_samples=layout.pitch,
            frame_bytes=layout.frame_bytes,
            format=layout.format,
            lanes=layout.lanes,
        )
        warn_if_slow(layout, self._timeline.lockstep)

    def _take_beacon(self, layout: Layout) -> list[Report]:
        oldest_start = self._start(0, layout)
        acknowledged = self._read_beacon(layout)
        if not self._open:
            # Whatever the bridge had open has been missed, and these reports open slots afresh.
            self._open.extend(BurstSlot() for _ in range(layout.lanes))
            self._unannounced = layout.lanes - 1
            first = layout.number(self._beacon_at)
            return [Report(Result.MISSED, slot=slot) for slot in range(first - layout.lanes, first)]
        if self._unannounced:
            self._unannounced -= 1
            return []
        slot, number = self._open.popleft(), layout.number(oldest_start)
        self._open.append(BurstSlot())
        self._passed = max(0, self._passed - 1)
        if (report := slot.report_sent(acknowledged, number)) is None:
            self.unconfirmed += slot.unconfirmed is not None
            heard = as_heard(*self.receiver.hear_data(oldest_start, layout))
            report = slot.report_heard(heard, number)
        self._timeline.forget_before(self._start(0, layout))
        return [report]

    def _read_beacon(self, layout: Layout) -> int:
        """Moves the slot clock on, and returns the token that is acknowledged, or 0."""
        due = self._beacon_at = self._beacon_at + layout.pitch
        self.beacons_due += 1
        window = self._timeline.between(due - layout.guard, due + layout.beacon_end)
        heard = layout.burst_format.demodulate(window, 2 * layout.guard)
        if not heard or heard.burst.kind is not Kind.BEACON or heard.burst.payload != layout.packed:
            self._lost_beacons += 1
            return 0
        self.beacons_decoded += 1
        self.receiver.measured.append(heard)
        self._lost_beacons = 0
        self._beacon_at += heard.start - layout.guard
        origin, fraction, due_then = self._first_beacon
        elapsed = self._beacon_at - origin + heard.arrival - heard.start - fraction
        self.clock_offset_ppm = 1e6 * ((self.beacons_due - due_then) * layout.pitch / elapsed - 1)
        return heard.burst.token

    def _drop_lock(self) -> None:
        self.layout = None
        self._open.clear()
        self._unannounced = self._passed = 0
