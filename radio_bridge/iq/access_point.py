"""The access point on a stream of samples, without I/O. Each beacon closes one slot."""

from collections.abc import Sequence

from kiss_base.logs import DropCounter, log
from radio_bridge.access_point import Acknowledger
from radio_bridge.iq.layout import Layout, choose_layout, warn_if_slow
from radio_bridge.iq.modem import Burst, Kind, Reception
from radio_bridge.iq.receiver import Receiver, as_heard
from radio_bridge.iq.timeline import Emission, Timeline
from radio_bridge.open_slot import Heard
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result


class AccessPoint(Acknowledger):
    """Slots start at multiples of their pitch on its clock, so a restart keeps their places."""

    def __init__(self, timeline: Timeline, settings: BridgeSettings) -> None:
        super().__init__()
        self.layout: Layout | None = None
        self.outbox: list[Emission] = []
        self.receiver = Receiver(timeline, settings.threshold_db)
        self._timeline = timeline
        self._epoch = timeline.epoch
        self._settings = settings
        self._slot_start = 0  # of the oldest slot whose data it has not heard

    def advance(self) -> None:
        """Use up what the timeline holds."""
        timeline = self._timeline
        if not timeline.has_clock:
            return
        if self.layout is None or self._epoch != timeline.epoch:
            self._epoch, self.layout = timeline.epoch, self._begin()
            self.outbox.append(Emission(self._quiet_until(self.layout)))
        self._acknowledge()

    def count_late_beacons(self, drops: DropCounter, now: float) -> None:
        """Those that it did not even hand to the radio. In lockstep only a start can cause one."""
        if not self._timeline.lockstep:
            for _ in range(self.counts[Result.MISSED] - drops.counts["late_beacon"]):
                drops.add("late_beacon", now, detail="raise bridge.turnaround_ms if this goes on")

    def _is_beacon_due(self) -> bool:
        assert self.layout is not None
        return self._timeline.end >= self._slot_start + self.layout.data_end

    def _hear_slots(self) -> Sequence[Heard]:
        assert self.layout is not None
        result, reception = self._hear(self.layout)
        if reception:
            self.receiver.measured.append(reception)
        return [as_heard(result, reception)]

    def _send_beacon(self, tokens: Sequence[int]) -> bool:
        layout = self.layout
        assert layout is not None
        beacon_at = self._slot_start + layout.slot
        self._slot_start += layout.pitch
        self._timeline.forget_before(self._slot_start + layout.beacon_end)
        if self._timeline.end > beacon_at:
            self.outbox.append(Emission(self._quiet_until(layout)))
            return False
        samples = layout.burst_format.modulate(Burst(Kind.BEACON, tokens[0], layout.packed))
        self.outbox.append(Emission(self._quiet_until(layout), beacon_at, samples))
        return True

    def _hear(self, layout: Layout) -> tuple[Result, Reception | None]:
        """How the oldest slot went, and the burst to acknowledge."""
        return self.receiver.hear_data(self._slot_start, layout)

    def _quiet_until(self, layout: Layout) -> int:
        return self._slot_start + layout.slot

    def _begin(self) -> Layout:
        timeline = self._timeline
        layout = choose_layout(self._settings, timeline.rate, timeline.lockstep)
        self._slot_start = (timeline.end // layout.pitch + 1) * layout.pitch
        log.info(
            "sending beacons",
            slot_samples=layout.pitch,
            turnaround_samples=layout.turnaround,
            frame_bytes=layout.frame_bytes,
            format=layout.format,
            lanes=layout.lanes,
            data_share=round(layout.data_share, 3),
            lockstep=timeline.lockstep,
        )
        warn_if_slow(layout, timeline.lockstep)
        if layout.lanes == 1 and not timeline.lockstep and layout.data_share < 1 / 3:
            log.info("most of the airtime is idle; bridge.interleave=true would use it")
        return layout
