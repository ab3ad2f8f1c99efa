"""The access point on a packet modem, without I/O. Each beacon closes a round of slots."""

import math
import random
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from kiss_base.logs import log
from radio_bridge.access_point import Acknowledger
from radio_bridge.open_slot import NO_TOKEN, Heard
from radio_bridge.packet.jitter import STALL_S, Jitter
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.station import described
from radio_bridge.packet.transceiver import Arrival, Transceiver
from radio_bridge.packet.wire import ROUNDS_IN_DATA, Beacon, Layout, beacon_bytes
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result

_GUARD_CHANGE_TO_LOG = 1.5
_TWO_ACCESS_POINTS = "another access point is in range; give this network another bridge.network"


@dataclass
class Round:
    number: int
    layout: Layout
    starts_at: float  # the end of its beacon
    heard: dict[int, Heard] = field(default_factory=dict)  # by slot; only the first counts


class AccessPoint(Acknowledger):
    """A round starts when its beacon is sent, so a late beacon delays the slots and spoils none."""

    _has_node = False

    def __init__(self, radio: Transceiver, settings: BridgeSettings, rng: random.Random) -> None:
        super().__init__()
        self.jitter = Jitter()
        self.wake_at = math.inf
        self.trouble: str | None = "no beacon has been sent"
        self._radio, self._settings = radio, settings
        self._session = rng.getrandbits(16)
        self._planner: Planner | None = None
        self._rounds: deque[Round] = deque(maxlen=ROUNDS_IN_DATA - 1)  # the last is open
        self._now, self._beacon_at = -math.inf, math.inf
        self._logged_guard_ms = 0

    @property
    def layout(self) -> Layout | None:
        return self._rounds[-1].layout if self._rounds else None

    def hear(self, arrival: Arrival, now: float) -> None:
        packet = arrival.packet
        if isinstance(packet, Beacon):
            if packet.session != self._session:  # a sound card may hear its own
                self._radio.drops.add("other_access_point", now, detail=_TWO_ACCESS_POINTS)
            return
        for each in self._rounds:
            if each.number % ROUNDS_IN_DATA != packet.round or packet.slot >= each.layout.slots:
                continue
            if packet.slot in each.heard and each.heard[packet.slot].token == packet.token:
                return  # an echo, or a repeater's copy
            if now - self._now < STALL_S:
                self.jitter.add(arrival.began - each.starts_at - each.layout.start_of(packet.slot))
            each.heard.setdefault(packet.slot, Heard(Result.SUCCESS, packet.token, packet.frame))

    def advance(self, now: float) -> None:
        self._now = now
        if self._planner is None and self._radio.modem.is_ready:
            self._planner = Planner(self._settings, self._radio.timing, self._has_node)
            self._begin(self._planner)
        self._acknowledge()
        self.wake_at = self._beacon_at

    def _begin(self, planner: Planner) -> None:
        layout = planner.layout()
        share = round(planner.beacon_share(layout), 4)
        log.info("sending beacons", **described(layout), beacon_share=share)
        self._logged_guard_ms = layout.guard_ms
        self._send_beacon([NO_TOKEN] * layout.slots)

    def _is_beacon_due(self) -> bool:
        return self._now >= self._beacon_at

    def _hear_slots(self) -> Sequence[Heard]:
        last = self._rounds[-1]
        return [last.heard.get(slot, Heard()) for slot in range(last.layout.slots)]

    def _send_beacon(self, tokens: Sequence[int]) -> bool:
        assert self._planner is not None
        layout = self._planner.layout(self.jitter.guard_ms, self.jitter.latency_s)
        self._log_guard(layout)
        timing = self._radio.timing
        size = timing.address_bytes + beacon_bytes(layout.slots)
        takes_s = timing.on_the_line(size) + timing.air.longest(size) - timing.air.tail_s
        number = self._rounds[-1].number + 1 if self._rounds else 0
        starts_at = self._now + takes_s
        self._rounds.append(Round(number, layout, starts_at))
        self._beacon_at = self._now + layout.round_s
        clock_ms, taken = round(1000 * starts_at), self._taken(layout)
        beacon = Beacon(self._session, number, clock_ms, layout, tuple(tokens), taken)
        is_sent = self._radio.send(beacon, self._now)
        self.trouble = None if is_sent else "the last beacon could not be sent"
        return is_sent

    def _taken(self, layout: Layout) -> int:
        """A bit for each slot of the new round in which no station may send."""
        return 0

    def _log_guard(self, layout: Layout) -> None:
        shorter, longer = sorted((self._logged_guard_ms, layout.guard_ms))
        if longer >= _GUARD_CHANGE_TO_LOG * shorter:
            self._logged_guard_ms = layout.guard_ms
            jitter_ms = round(1000 * self.jitter.spread_s, 1)
            log.info("guard changed", guard_ms=layout.guard_ms, jitter_ms=jitter_ms)
