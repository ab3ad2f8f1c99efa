"""Keeps a transmitter within a share of any hour. There is no I/O here."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

HOUR_S = 3600.0

_ENTRY_S = 10.0  # transmissions that end this close together share an entry
_LATEST_START_S = 1.0  # after a packet was handed to the modem
_CREDITS_AN_HOUR = 100


class Entry(NamedTuple):
    """Seconds on the air, all of which had ended by `until`."""

    until: float
    beacons_s: float
    frames_s: float


class DutyCycle:
    """`save(entries, credit_s, now)` must last through a crash before it returns.

    Nothing is sent that a saved credit does not cover, so whoever loads the entries after a crash
    need only count the credit as spent. Frames may take `frames_part` of the allowance.
    """

    def __init__(
        self,
        share: float,
        entries: Iterable[Entry],
        save: Callable[[list[Entry], float, float], None],
        frames_part: float = 1.0,
    ) -> None:
        self.allowance_s = share * HOUR_S
        self._entries = deque(sorted(entries))
        self._save = save
        self._frames_allowance_s = frames_part * self.allowance_s
        self._credit_s = self._longest_s = 0.0

    def spent_s(self, now: float) -> float:
        while self._entries and self._entries[0].until <= now - HOUR_S:
            self._entries.popleft()
        return sum(entry.beacons_s + entry.frames_s for entry in self._entries)

    def spend(self, seconds: float, now: float, is_beacon: bool = False) -> bool:
        """Count a transmission that is about to start, unless it must not."""
        if self.spent_s(now) + seconds > self.allowance_s:
            return False
        frames_s = 0.0 if is_beacon else seconds
        on_frames_s = sum(entry.frames_s for entry in self._entries)
        if frames_s and on_frames_s + frames_s > self._frames_allowance_s:
            return False
        self._longest_s = max(self._longest_s, seconds)
        self.keep_credit(now)
        self._credit_s -= seconds
        until = math.ceil((now + _LATEST_START_S + seconds) / _ENTRY_S) * _ENTRY_S
        last = Entry(until, 0.0, 0.0)
        if self._entries and self._entries[-1].until >= until:
            last = self._entries.pop()
        beacons_s = seconds - frames_s
        self._entries.append(
            Entry(last.until, last.beacons_s + beacons_s, last.frames_s + frames_s)
        )
        return True

    def keep_credit(self, now: float) -> None:
        """Call this once the modem has its packet, so that the next need not wait for the disk."""
        if self._credit_s < self._longest_s:
            credit_s = max(self._longest_s, self.allowance_s / _CREDITS_AN_HOUR)
            self._save(list(self._entries), credit_s, now)
            self._credit_s = credit_s

    def close(self, now: float) -> None:
        """Give back the credit."""
        if self._credit_s or self._longest_s:
            self._save(list(self._entries), 0.0, now)
            self._credit_s = self._longest_s = 0.0
