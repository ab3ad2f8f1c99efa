"""A node's open slots: its actions go in, and packets and reports come out. There is no I/O."""

import math
import random
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

from kiss_base.logs import log
from radio_bridge.driver import Report
from radio_bridge.open_slot import Heard, OpenSlot
from radio_bridge.packet.transceiver import Transceiver
from radio_bridge.packet.wire import DATA_OVERHEAD, TOKEN_BITS, Data, Layout
from slot_protocol import Result

_LATE = "the host or the node was too slow for a slot, which counts as missed"


@dataclass(slots=True)
class PacketSlot(OpenSlot):
    is_waiting: bool = False  # to be sent
    frame: bytes | None = None
    place: tuple[int, int] = (0, 0)  # the round, and the slot within it
    starts_at: float = math.inf  # until the station may send in it


class Slots:
    """One slot of each lane is open. With `fill`, every packet is as long as a slot allows."""

    def __init__(self, radio: Transceiver, tokens: random.Random, fill: bool = False) -> None:
        self.open: deque[PacketSlot] = deque()
        self.reports: list[Report] = []
        self.max_frame_bytes = 0
        self.slot_us = 0
        self._radio, self._tokens, self._fill = radio, tokens, fill
        self._number = 0  # of the oldest
        self._guard_s = 0.0
        self._last_sent, self._unsent = PacketSlot(), 0

    def reopen(self, lanes: int, number: int) -> None:
        """Whatever the bridge had open is void, and these reports open slots from `number` on."""
        self.open, self._number = deque(PacketSlot() for _ in range(lanes)), number
        self.reports = [Report(Result.MISSED, slot=n) for n in range(number - lanes, number)]

    def follow(self, layout: Layout) -> None:
        self._guard_s = layout.guard_ms / 1000
        self.slot_us = round(1e6 * layout.round_s / layout.slots)
        timing = self._radio.timing
        headers = timing.address_bytes + DATA_OVERHEAD
        sizes = range(headers + 1, min(headers + layout.frame_bytes, timing.air.max_bytes) + 1)
        room_s = (layout.slot_ms - layout.guard_ms) / 1000
        fitting = bisect_right(sizes, room_s, key=timing.air.longest)
        if fitting < layout.frame_bytes and (fitting != self.max_frame_bytes or not fitting):
            log.warning(
                "this modem fits fewer bytes in a slot than the access point's",
                advice="give both the same bridge.bit_rate, tx_delay_ms and tx_tail_ms",
                frame_bytes=fitting,
            )
        self.max_frame_bytes = fitting

    def act(self, transmit: bool, frame: bytes | None, ahead: int) -> None:
        slot = self.open[ahead]
        slot.sensing, slot.frame = not transmit, frame
        slot.is_waiting = transmit and self.max_frame_bytes > 0

    def allow(self, round_number: int, index: int, starts_at: float) -> None:
        """The oldest slot must be its round's first."""
        self.open[index].place, self.open[index].starts_at = (round_number, index), starts_at

    @property
    def wake_at(self) -> float:
        return min(map(self._due_at, self._sendable()), default=math.inf)

    def send_due(self, now: float) -> None:
        if self._unsent != (unsent := self._radio.modem.unsent):
            self._unsent, self._last_sent.dropped = unsent, True
        for slot in self._sendable():
            if now >= (due_at := self._due_at(slot)):
                slot.is_waiting = False
                if now > due_at + self._guard_s:
                    self._radio.drops.add("late_packet", now, detail=_LATE)
                else:
                    self._send(slot, now)

    def close(self, acknowledged: int | None, heard: Heard) -> None:
        """Report the oldest slot. With no word of its acknowledgement, it teaches nothing."""
        slot, number = self.open.popleft(), self._number
        self.open.append(PacketSlot())
        self._number += 1
        if acknowledged is None:
            slot.sensing = False
        report = None if acknowledged is None else slot.report_sent(acknowledged, number)
        if acknowledged:  # which tells of a station's success, even if that station is hidden
            heard = heard._replace(result=Result.SUCCESS)
        self.reports.append(report or slot.report_heard(heard, number))

    @property
    def _padded_to(self) -> int:
        return self.max_frame_bytes if self._fill else 0

    def _sendable(self) -> list[PacketSlot]:
        return [slot for slot in self.open if slot.is_waiting and slot.starts_at < math.inf]

    def _due_at(self, slot: PacketSlot) -> float:
        return slot.starts_at - self._radio.head_start(slot.frame, self._padded_to)

    def _send(self, slot: PacketSlot, now: float) -> None:
        if len(slot.frame or b"") > self.max_frame_bytes:  # the access point has changed since
            return
        token = slot.draw_token(self._tokens, TOKEN_BITS)
        if self._radio.send(Data(*slot.place, token, slot.frame, padded_to=self._padded_to), now):
            self._last_sent = slot
        else:
            slot.token = None
