"""How the access point fits a round to its modem, its settings and what it has measured."""

import math
from dataclasses import astuple

from kiss_base.errors import InputError
from radio_bridge.packet import ax25
from radio_bridge.packet.airtime import Timing
from radio_bridge.packet.jitter import FIRST_GUARD_MS, FIRST_LATENCY_S, MAX_LATENCY_S
from radio_bridge.packet.wire import DATA_OVERHEAD, Layout, beacon_bytes
from radio_bridge.settings import (
    DEFAULT_FRAME_BYTES,
    MAX_BEACON_SLOTS,
    MAX_GUARD_MS,
    BridgeSettings,
)
from slot_protocol.messages import LANE_HEADER_BYTES

_MOST_BEACON_SHARE = 0.19
_MOST_OVERHEAD = 1 / 8  # of a round, for the beacon and the gaps around it
# The duty cycle's ledger rounds against the transmitter, and must never have to hold a beacon back.
_OF_THE_DUTY_CYCLE = 0.95
_MAX_FIELD = 2**16 - 1


class Planner:
    """The number of slots in a round is fixed, as it gives the lanes. Their length may change."""

    def __init__(self, settings: BridgeSettings, timing: Timing, with_node: bool = False) -> None:
        self._timing = timing
        self._guard_ms = settings.guard_ms
        self._frame_bytes = _frame_bytes(settings.frame_bytes, timing) + LANE_HEADER_BYTES
        self._packet_bytes = timing.address_bytes + DATA_OVERHEAD + self._frame_bytes
        duty_cycle = (settings.duty_cycle or math.inf) / (2 if with_node else 1)
        self._most_share = min(_MOST_BEACON_SHARE, _OF_THE_DUTY_CYCLE * duty_cycle)
        self.slots = settings.beacon_slots or self._fewest_slots()
        if max(astuple(self.layout(MAX_GUARD_MS, MAX_LATENCY_S))) > _MAX_FIELD:
            raise InputError(
                "a slot or a beacon would last more than a minute; use a faster radio setting, "
                "lower bridge.frame_bytes, or raise bridge.beacon_slots or bridge.duty_cycle"
            )

    def layout(self, guard_ms: int = FIRST_GUARD_MS, latency_s: float = FIRST_LATENCY_S) -> Layout:
        """`latency_s` is how much later than its slot a packet reaches the access point."""
        return self._layout(self.slots, guard_ms, latency_s, self._most_share)

    def beacon_share(self, layout: Layout) -> float:
        return self._timing.air.longest(self._beacon_bytes(layout.slots)) / layout.round_s

    def _fewest_slots(self) -> int:
        for slots in range(2, MAX_BEACON_SLOTS):
            layout = self._layout(slots, FIRST_GUARD_MS, FIRST_LATENCY_S, most_share=1)
            if (layout.lead_ms + layout.pause_ms) / 1000 <= _MOST_OVERHEAD * layout.round_s:
                return slots
        return MAX_BEACON_SLOTS

    def _beacon_bytes(self, slots: int) -> int:
        return self._timing.address_bytes + beacon_bytes(slots)

    def _layout(self, slots: int, guard_ms: int, latency_s: float, most_share: float) -> Layout:
        air, guard_ms = self._timing.air, self._guard_ms or guard_ms
        beacon, packet = self._beacon_bytes(slots), self._packet_bytes
        on_the_line = self._timing.on_the_line(beacon) + self._timing.on_the_line(packet)
        # A station reads the beacon off its line, and only then writes its packet to it.
        lead_ms = _ms(air.tail_s + on_the_line) + guard_ms
        # The access point does the same with the last packet and the next beacon.
        pause_ms = _ms(latency_s + on_the_line + air.longest(beacon) - air.tail_s)
        slot_ms = _ms(max(air.longest(packet), self._timing.on_the_line(packet))) + guard_ms
        # Longer slots are what makes beacons rarer.
        least_ms = (_ms(air.longest(beacon) / most_share) - lead_ms - pause_ms) / slots
        slot_ms = max(slot_ms, math.ceil(least_ms))
        return Layout(slots, self._frame_bytes, lead_ms, slot_ms, guard_ms, pause_ms)


def _frame_bytes(wanted: int, timing: Timing) -> int:
    """The default is cut to what the modem, and any other AX.25 station, can take."""
    headers = DATA_OVERHEAD + LANE_HEADER_BYTES
    room = timing.air.max_bytes - timing.address_bytes - headers
    if wanted == DEFAULT_FRAME_BYTES:
        return min(room, ax25.MAX_INFORMATION_BYTES - headers)
    if wanted > room:
        raise InputError(f"bridge.frame_bytes = {wanted}, but this modem has room for {room}")
    return wanted


def _ms(seconds: float) -> int:
    return math.ceil(seconds * 1000)
