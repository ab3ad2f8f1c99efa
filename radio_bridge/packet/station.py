"""A station's side of the air, without I/O: packets and the time in, packets and reports out."""

import math
from collections import deque
from collections.abc import Sequence

from kiss_base.logs import DropCounter, log
from radio_bridge.open_slot import Heard
from radio_bridge.packet.jitter import STALL_S
from radio_bridge.packet.slots import Slots
from radio_bridge.packet.transceiver import Arrival
from radio_bridge.packet.wire import CLOCK_MS, ROUNDS_IN_BEACON, ROUNDS_IN_DATA, Beacon, Layout
from slot_protocol import Result

_BEACONS_REMEMBERED = 16
_DRIFT = 100e-6  # between two hosts' clocks
_PATIENCE = 1.5  # rounds from one beacon, until the next is given up
_LOST_AFTER = 2  # beacons in a row
_MOST_ROUNDS_AT_ONCE = 16
_COMPLAIN_S = 30.0
_TWO_ACCESS_POINTS = "another access point is in range; give its network another bridge.network"


class BeaconClock:
    """The access point's clock, as this host sees it.

    A beacon can be held up on its way but never hurried, so the quickest of the latest is trusted.
    """

    def __init__(self, beacon: Beacon) -> None:
        self.session = beacon.session
        self.elapsed_s = 0.0  # at the access point, from the first beacon to the latest
        self._clock_ms = beacon.clock_ms - 1
        self._offsets: deque[tuple[float, float]] = deque(maxlen=_BEACONS_REMEMBERED)

    def place(self, beacon: Beacon, ended: float, is_fresh: bool) -> float | None:
        """When the beacon would have ended with the least delay, or None if it is an old one."""
        if (step_ms := _signed(beacon.clock_ms - self._clock_ms, CLOCK_MS)) <= 0:
            return None
        self._clock_ms = beacon.clock_ms
        now = self.elapsed_s = self.elapsed_s + step_ms / 1000
        if is_fresh or not self._offsets:
            self._offsets.append((now, ended - now))
        return now + min(offset + _DRIFT * (now - then) for then, offset in self._offsets)


class Station:
    """Sends only in a round whose beacon it has heard.

    Without beacons it goes on counting rounds, all missed, so its node keeps its place in a cycle.
    """

    def __init__(self, slots: Slots, drops: DropCounter) -> None:
        self.layout: Layout | None = None
        self.beacons_due = self.beacons_decoded = 0
        self._slots, self._drops = slots, drops
        self._clock: BeaconClock | None = None
        self._round = 0  # the oldest open slot is its first
        self._started_at = self._now = 0.0
        self._lost = _LOST_AFTER  # beacons in a row, up to this round's
        self._heard: dict[tuple[int, int], Heard] = {}  # by place, in this round and the next
        self._complain_at: float | None = None

    @property
    def trouble(self) -> str | None:
        return "no beacon is heard" if self._lost >= _LOST_AFTER else None

    @property
    def wake_at(self) -> float:
        """When the next beacon is given up."""
        return self._started_at + _PATIENCE * self.layout.round_s if self.layout else math.inf

    def hear(self, arrival: Arrival, now: float) -> None:
        packet = arrival.packet
        if isinstance(packet, Beacon):
            self._on_beacon(packet, arrival.ended, now)
        elif self.layout and (packet.round - self._round) % ROUNDS_IN_DATA <= 1:
            heard = Heard(Result.SUCCESS, packet.token, packet.frame)
            self._heard.setdefault((packet.round, packet.slot), heard)

    def advance(self, now: float) -> None:
        self._now = now
        while (layout := self.layout) and now >= self.wake_at:
            self._close_round(layout, None)
            self._started_at = max(
                self._started_at + layout.round_s, now - _MOST_ROUNDS_AT_ONCE * layout.round_s
            )
            self._lost += 1
            if self._lost == _LOST_AFTER:
                log.warning("beacon lost; resynchronising")
        self._slots.send_due(now)
        if self._complain_at is None or not self.trouble:
            self._complain_at = now + _COMPLAIN_S
        elif now >= self._complain_at:
            self._complain_at = now + _COMPLAIN_S
            log.warning("no beacon; is an access point running on this channel?")

    def _on_beacon(self, beacon: Beacon, ended: float, now: float) -> None:
        clock, is_same = self._clock, True
        if clock is None or clock.session != beacon.session:
            if not self.trouble:
                self._drops.add("other_access_point", now, detail=_TWO_ACCESS_POINTS)
                return
            clock, is_same = BeaconClock(beacon), False
        if (started_at := clock.place(beacon, ended, now - self._now < STALL_S)) is None:
            return
        layout, before = beacon.layout, self.layout
        if before is None or before.slots != layout.slots:
            self._slots.reopen(layout.lanes, beacon.round * layout.slots)
            self.beacons_due += 1
        else:
            self._catch_up(before, beacon, is_same)
        if self.trouble:
            log.info("beacon found", **described(layout))
        if (beacon.round - self._round) % ROUNDS_IN_BEACON:
            self._heard.clear()
        self.beacons_decoded += 1
        self.layout, self._clock, self._lost = layout, clock, 0
        self._round, self._started_at = beacon.round, started_at
        self._slots.follow(layout)
        for index in range(layout.slots):
            if not beacon.taken >> index & 1:
                self._slots.allow(beacon.round, index, started_at + layout.start_of(index))

    def _catch_up(self, layout: Layout, beacon: Beacon, is_same_session: bool) -> None:
        """Close the rounds before the beacon's. If it was given up for lost, they are closed."""
        rounds = _signed(beacon.round - self._round, ROUNDS_IN_BEACON)
        if is_same_session and 0 < rounds <= _MOST_ROUNDS_AT_ONCE:
            for _ in range(rounds - 1):
                self._close_round(layout, None)
            self._close_round(layout, beacon.tokens)
        elif not self._lost:
            self._close_round(layout, None)

    def _close_round(self, layout: Layout, tokens: Sequence[int] | None) -> None:
        number = self._round % ROUNDS_IN_DATA
        for index in range(layout.slots):
            heard = self._heard.get((number, index), Heard())
            self._slots.close(None if tokens is None else tokens[index], heard)
        self._heard = {place: each for place, each in self._heard.items() if place[0] != number}
        self._round += 1
        self.beacons_due += 1


def described(layout: Layout) -> dict[str, int]:
    """For a line of the log."""
    return {
        "lanes": layout.lanes,
        "beacon_slots": layout.slots,
        "slot_ms": layout.slot_ms,
        "guard_ms": layout.guard_ms,
        "round_ms": round(1000 * layout.round_s),
        "frame_bytes": layout.frame_bytes,
    }


def _signed(difference: int, modulus: int) -> int:
    return (difference + modulus // 2) % modulus - modulus // 2
