"""The two ends of a stream of confirmed packets: selective repeat, with time counted in slots.

A path keeps packets in order, so a transmission is lost once a later one has arrived, as in RACK
(RFC 8985). The timeout of RFC 6298 is only for the last packets of a burst.
"""

import math
import secrets
from dataclasses import dataclass

from node_agent.application.envelopes import (
    DIRECT,
    STREAM_BYTES,
    WINDOW,
    Confirmation,
    Numbered,
    nearest,
)
from node_agent.application.packet import Packet

MAX_TRIES = 12
# A confirmation waits for a frame to ride on, a little longer than TCP's acknowledgements wait for
# one another. It takes a frame of its own after a pause or a gap, or after the longest wait.
CONFIRM_PAUSE_SLOTS = 8
CONFIRM_WAIT_SLOTS = 28
_FIRST_ROUND_TRIP = 32.0
_MOST_BACKOFF = 4
_OVERHEARD_IN_A_ROW = 8  # after so many, the relay is not needed


@dataclass(eq=False)
class Unconfirmed:
    number: int
    kind: int
    payload: bytes
    tries: int = 0
    serial: int = -1
    left_in: int | None = None  # the slot in which the MAC finished its latest try
    is_lost: bool = False


class Outbox:
    def __init__(self, is_urgent: bool) -> None:
        self.stream = secrets.token_bytes(STREAM_BYTES)
        self.is_urgent = is_urgent
        self.packets: dict[int, Unconfirmed] = {}  # by number, in order
        self.silences = 0  # timeouts since the last confirmation
        self._next = self._serial = 0
        self._departures: dict[int, int] = {}  # the slots of the latest serials
        self._quiet_since = 0
        self._round_trip, self._variation = _FIRST_ROUND_TRIP, _FIRST_ROUND_TRIP / 2
        self._is_measured = False

    @property
    def has_room(self) -> bool:
        return self._next - next(iter(self.packets), self._next) < WINDOW

    def add(self, kind: int, payload: bytes) -> Unconfirmed:
        packet = self.packets[self._next] = Unconfirmed(self._next, kind, payload)
        self._next += 1
        return packet

    def transmit(self, packet: Unconfirmed, via: str) -> Numbered:
        self._serial += 1
        packet.tries += 1
        packet.serial, packet.left_in, packet.is_lost = self._serial, None, False
        behind = packet.number - next(iter(self.packets))
        place = self.stream, packet.number, packet.serial, behind
        return Numbered(via, *place, self.is_urgent, packet.kind, packet.payload)

    def left(self, packet: Unconfirmed, serial: int, slot: int, acknowledged: bool) -> None:
        self._departures[serial] = slot
        if len(self._departures) > 2 * WINDOW:
            del self._departures[next(iter(self._departures))]
        if serial == packet.serial:
            packet.left_in = slot
            packet.is_lost |= not acknowledged

    def confirm(self, confirmation: Confirmation, slot: int) -> int:
        """Returns how many packets it confirms for the first time."""
        first = nearest(confirmation.next, self._next)
        serial = nearest(confirmation.serial, self._serial)
        if (left_in := self._departures.pop(serial, None)) is not None:
            self._measure(slot - left_in)
        self.silences, self._quiet_since, before = 0, slot, len(self.packets)
        for number, packet in list(self.packets.items()):
            if number < first or confirmation.held >> (number - first) & 1:
                del self.packets[number]
            elif packet.serial <= serial:
                packet.is_lost = True
        return before - len(self.packets)

    def _measure(self, round_trip: int) -> None:
        if not self._is_measured:
            self._round_trip, self._variation, self._is_measured = round_trip, round_trip / 2, True
            return
        self._variation += (abs(round_trip - self._round_trip) - self._variation) / 4
        self._round_trip += (round_trip - self._round_trip) / 8

    def times_out(self, slot: int) -> bool:
        """If so, the oldest packet goes again. The answer to that says which others must."""
        oldest = next(iter(self.packets.values()), None)
        if oldest is None or oldest.left_in is None or oldest.is_lost:
            return False
        timeout = self._round_trip + 4 * self._variation + CONFIRM_WAIT_SLOTS
        backoff = min(1 << self.silences, _MOST_BACKOFF)
        if slot - max(oldest.left_in, self._quiet_since) < backoff * timeout:
            return False
        self.silences += 1
        oldest.is_lost = True
        return True


class Inbox:
    """Passes a stream's packets up in order, and each at most once."""

    def __init__(self, first: Numbered) -> None:
        self.held: dict[int, Packet] = {}  # those that came after a gap
        self.heard_in = 0
        self._via = DIRECT
        self._next = first.number - first.behind
        self._serial = first.serial
        self._overheard_serial, self._overheard = first.serial - 1, 0
        self._confirm_by = math.inf

    def overhear(self, numbered: Numbered) -> None:
        """The sender's own transmission was heard, on its way to a relay."""
        serial = nearest(numbered.serial, self._serial)
        self._overheard = self._overheard + 1 if serial == self._overheard_serial + 1 else 1
        self._overheard_serial = serial

    def take(self, numbered: Numbered, packet: Packet, slot: int, may_hold: bool) -> list[Packet]:
        """The packets that are now due."""
        serial = nearest(numbered.serial, self._serial)
        if serial > self._overheard_serial:
            self._overheard = 0
        follows_a_loss = serial > self._serial + 1
        self._serial, self.heard_in, self._via = max(serial, self._serial), slot, numbered.via
        number = nearest(numbered.number, self._next)
        due = self._release(number - numbered.behind)
        if number == self._next or (number > self._next and may_hold):
            self.held.setdefault(number, packet)
        due += self._release(self._next)
        wait = CONFIRM_WAIT_SLOTS
        if follows_a_loss:
            wait = 0 if numbered.is_urgent else CONFIRM_PAUSE_SLOTS
        self._confirm_by = min(self._confirm_by, slot + wait)
        return due

    def give_up(self) -> list[Packet]:
        return self._release(max(self.held, default=self._next))

    def _release(self, settled: int) -> list[Packet]:
        """The packets before `settled`, whatever gaps they have, and then all up to a gap."""
        due = [self.held.pop(number) for number in sorted(self.held) if number < settled]
        self._next = max(self._next, settled)
        while self._next in self.held:
            due.append(self.held.pop(self._next))
            self._next += 1
        return due

    def is_due(self, slot: int) -> bool:
        return slot >= min(self._confirm_by, self.heard_in + CONFIRM_PAUSE_SLOTS)

    def confirmation(self, stream: bytes) -> Confirmation:
        """It goes back the way that the latest packet came."""
        held = sum(1 << (number - self._next) for number in self.held)
        hears_directly = self._overheard >= _OVERHEARD_IN_A_ROW
        return Confirmation(self._via, stream, self._next, self._serial, hears_directly, held)

    def confirmed(self) -> None:
        self._confirm_by = math.inf
