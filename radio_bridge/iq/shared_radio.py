"""An access point whose radio also serves a node, so that two radios make a network."""

import random
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from radio_bridge.driver import Report
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.layout import Layout
from radio_bridge.iq.modem import Reception
from radio_bridge.iq.open_slot import BurstSlot
from radio_bridge.iq.receiver import as_heard
from radio_bridge.iq.timeline import Emission, Timeline
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result

# A radio hears some of what it sends itself. This much more power than that is another station.
_ABOVE_OWN_LEAK = 1.5
_LEAKS_REMEMBERED = 64


class AccessPointStation(AccessPoint):
    """It needs no beacon for its own node, which hears each slot as the access point does."""

    def __init__(self, timeline: Timeline, settings: BridgeSettings, tokens: random.Random) -> None:
        super().__init__(timeline, settings)
        self.unconfirmed = 0  # bursts that count as missed, as the radio never confirmed them
        self._tokens = tokens
        self._open: deque[BurstSlot] = deque()
        self._passed = 0  # open slots that have had their action, or their chance of one
        # A radio sends bursts in the order given, so each waits for the beacon before it.
        self._held: deque[Emission] = deque()
        self._leaks: deque[float] = deque(maxlen=_LEAKS_REMEMBERED)
        self._reports: list[Report] = []

    def take_reports(self) -> list[Report]:
        self.advance()
        reports, self._reports = self._reports, []
        return reports

    def act(self, transmit: bool, frame: bytes | None, ahead: int = 0) -> None:
        layout, timeline = self.layout, self._timeline
        if layout is None or self._epoch != timeline.epoch:
            return
        start = self._slot_start + ahead * layout.pitch + layout.data_start
        if not self._passed <= ahead < layout.lanes or timeline.end > start:
            return
        slot, self._passed = self._open[ahead], ahead + 1
        slot.sensing = not transmit
        if transmit:
            samples = layout.burst_format.modulate(slot.burst_for(frame, self._tokens))
            slot.unconfirmed = start if timeline.confirms else None
            self._held.append(Emission(0, start, samples))
        self._release(layout)

    def note_in_time(self, start: int) -> None:
        for slot in self._open:
            slot.confirm(start)

    def note_late(self, position: int) -> None:
        """The late burst may have been a beacon, so the node's own is only known by its time."""
        if layout := self.layout:
            for ahead, slot in enumerate(self._open):
                start = self._slot_start + ahead * layout.pitch + layout.data_start
                slot.dropped |= start <= position < start + layout.pitch

    def _begin(self) -> Layout:
        layout = super()._begin()
        self._open = deque(BurstSlot() for _ in range(layout.lanes))
        self._passed = 0
        self._held.clear()
        first = layout.number(self._slot_start)
        self._reports += [Report(Result.MISSED, slot=n) for n in range(first - layout.lanes, first)]
        return layout

    def _send_beacon(self, tokens: Sequence[int]) -> bool:
        is_sent = super()._send_beacon(tokens)
        assert self.layout is not None
        self._release(self.layout)
        return is_sent

    def _hear(self, layout: Layout) -> tuple[Result, Reception | None]:
        result, heard = super()._hear(layout)
        slot, number = self._open.popleft(), layout.number(self._slot_start)
        self._open.append(BurstSlot())
        # The next beacon goes to the radio now, and no earlier burst can follow it.
        self._passed = max(self._passed - 1, layout.lanes // 2)
        if not slot.is_on_the_air:
            self.unconfirmed += slot.unconfirmed is not None
            self._reports.append(slot.report_heard(as_heard(result, heard), number))
            return result, heard
        alone = self._was_alone(slot, heard)
        self._reports.append(Report(Result.ACK if alone else Result.NO_ACK, slot=number))
        # Its node did not hear a rival's frame, so that is not acknowledged either.
        return Result.SUCCESS if alone else Result.COLLISION, None

    def _was_alone(self, slot: BurstSlot, heard: Reception | None) -> bool:
        if heard and heard.burst.token != slot.token:
            return False
        self._leaks.append(self.receiver.sensor.power)
        return heard is not None or self._leaks[-1] <= _ABOVE_OWN_LEAK * min(self._leaks)

    def _release(self, layout: Layout) -> None:
        quiet_until = self._quiet_until(layout)
        while self._held and self._held[0].start < self._slot_start + layout.slot:
            self.outbox.append(replace(self._held.popleft(), quiet_until=quiet_until))
        self.outbox.append(Emission(quiet_until))

    def _quiet_until(self, layout: Layout) -> int:
        """A lockstep air must also stop before the node's next slot would be passed over."""
        passed_over = layout.data_end - 1 - layout.lanes // 2 * layout.pitch
        waits = self._slot_start + self._passed * layout.pitch + min(layout.data_start, passed_over)
        return min(super()._quiet_until(layout), waits, *(held.start for held in self._held))
