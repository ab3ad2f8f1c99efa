"""An access point whose modem also serves a node, so that two modems make a network."""

import math
import random
from collections.abc import Sequence

from radio_bridge.open_slot import Heard
from radio_bridge.packet.access_point import AccessPoint
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.slots import Slots
from radio_bridge.packet.transceiver import Transceiver
from radio_bridge.packet.wire import Layout
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result


class AccessPointStation(AccessPoint):
    """A modem is deaf while it sends, so nobody could tell this node of a collision.

    Each beacon therefore marks the slots that the node has chosen, and stations keep out of them.
    As it never meets a rival, it is given at most half of a round.
    """

    _has_node = True

    def __init__(
        self, radio: Transceiver, settings: BridgeSettings, rng: random.Random, slots: Slots
    ) -> None:
        super().__init__(radio, settings, rng)
        self._slots = slots
        self._closed = 0  # of this round's slots, for the node
        self._chosen: list[int] = []

    def advance(self, now: float) -> None:
        super().advance(now)
        if self.layout is None:
            return
        self._slots.send_due(now)
        self._note_sent()
        # The node hears of each slot at once, and so has chosen all of a round before its beacon.
        while now >= self._closes_at:
            self._close_slot()
        self.wake_at = min(self.wake_at, self._closes_at)

    @property
    def _closes_at(self) -> float:
        last = self._rounds[-1]
        if self._closed == last.layout.slots:
            return math.inf
        waits_s = self.jitter.latency_s + self._radio.head_start(None, last.layout.frame_bytes)
        return last.starts_at + last.layout.start_of(self._closed + 1) + waits_s

    def _note_sent(self) -> None:
        for index in self._chosen:
            if index >= self._closed and (token := self._slots.open[index - self._closed].token):
                self._rounds[-1].heard[index] = Heard(Result.SUCCESS, token)

    def _close_slot(self) -> None:
        heard_in = self._rounds[-1].heard
        if self._slots.open[0].dropped:
            heard_in.pop(self._closed, None)
        # A packet that comes later has missed the node, and so must not be acknowledged.
        heard = heard_in.setdefault(self._closed, Heard())
        self._slots.close(heard.token, heard)
        self._closed += 1

    def _begin(self, planner: Planner) -> None:
        self._slots.reopen(planner.layout().lanes, 0)
        super()._begin(planner)

    def _hear_slots(self) -> Sequence[Heard]:
        while self._closed < self._rounds[-1].layout.slots:
            self._close_slot()
        return super()._hear_slots()

    def _taken(self, layout: Layout) -> int:
        wanted = [index for index in range(layout.slots) if self._slots.open[index].is_waiting]
        self._chosen = wanted[: layout.slots // 2]
        return sum(1 << index for index in self._chosen)

    def _send_beacon(self, tokens: Sequence[int]) -> bool:
        is_sent = super()._send_beacon(tokens)
        last, self._closed = self._rounds[-1], 0
        self._slots.follow(last.layout)
        # Half of the latency is on the beacon's way out, which this node's packets are spared.
        starts_at = last.starts_at + max(self.jitter.median_s, 0) / 2
        for index in self._chosen if is_sent else ():
            self._slots.allow(last.number, index, starts_at + last.layout.start_of(index))
        return is_sent
