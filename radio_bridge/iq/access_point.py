"""The access point, without I/O: it marks the slots and acknowledges. It schedules nothing."""

from collections import Counter

from kiss_base.logs import log
from radio_bridge.iq.layout import Layout, choose_layout
from radio_bridge.iq.modem import Burst, Kind, modulate
from radio_bridge.iq.sensing import Sensor
from radio_bridge.iq.timeline import Emission, Timeline
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result


class AccessPoint:
    """Slots start at multiples of their length on its clock, so a restart keeps their places."""

    def __init__(self, timeline: Timeline, settings: BridgeSettings) -> None:
        self.outbox: list[Emission] = []
        self.counts: Counter[Result] = Counter()
        self._timeline = timeline
        self._epoch = timeline.epoch
        self._sensor = Sensor(settings.threshold_db)
        self._settings = settings
        self._layout: Layout | None = None
        self._slot_start = 0

    def advance(self) -> None:
        """Use up what the timeline holds."""
        timeline = self._timeline
        if not timeline.has_clock:
            return
        if self._layout is None or self._epoch != timeline.epoch:
            self._epoch, self._layout = timeline.epoch, self._begin()
        layout = self._layout
        while timeline.end >= self._slot_start + layout.data_end:
            result, burst = self._sensor.judge(timeline, self._slot_start, layout)
            self._slot_start += layout.slot
            timeline.forget_before(self._slot_start)
            quiet_until = self._slot_start + layout.slot
            if timeline.end > self._slot_start:
                self.counts[Result.MISSED] += 1
                self.outbox.append(Emission(quiet_until))
            else:
                self.counts[result] += 1
                beacon = Burst(Kind.BEACON, burst.token if burst else 0, layout.packed)
                self.outbox.append(Emission(quiet_until, self._slot_start, modulate(beacon)))

    def _begin(self) -> Layout:
        timeline = self._timeline
        layout = choose_layout(self._settings, timeline.rate, timeline.lockstep)
        self._slot_start = (timeline.end // layout.slot + 1) * layout.slot
        self.outbox.append(Emission(self._slot_start + layout.slot))
        log.info(
            "sending beacons",
            slot_samples=layout.slot,
            turnaround_samples=layout.turnaround,
            frame_bytes=layout.frame_bytes,
            lockstep=timeline.lockstep,
        )
        return layout
