"""A test of a radio driver, for its author to run."""

import random
import time
from collections.abc import Sequence
from dataclasses import dataclass

from radio_bridge.driver import Radio, Report, Waiter, lanes_of
from slot_protocol import MAX_FRAME_BYTES, Result

_MARKER = b"\xa5"
_WITHHOLD_S = 0.3


class ConformanceError(AssertionError):
    """A driver broke a rule of the `Radio` interface."""


@dataclass(frozen=True)
class _Case:
    """One slot: who transmits what, and who is given no action. The others sense."""

    name: str
    frames: dict[int, bytes | None]
    absent: int | None = None

    def expected(self, index: int) -> Report:
        if index == self.absent:
            return Report(Result.MISSED)
        alone = len(self.frames) == 1
        if index in self.frames:
            return Report(Result.ACK if alone else Result.NO_ACK)
        if alone:
            return Report(Result.SUCCESS, next(iter(self.frames.values())))
        return Report(Result.COLLISION if self.frames else Result.IDLE)


def _cases(radios: Sequence[Radio]) -> list[_Case]:
    longest = min(radio.max_frame_bytes for radio in radios)
    noise = random.Random(0).randbytes
    everyone = range(len(radios))
    cases = [
        _Case("nobody transmits", {}),
        *(_Case(f"radio {i} transmits alone", {i: noise(min(longest, 9))}) for i in everyone),
        _Case("an empty transmission", {0: None}),
        _Case("a frame of no bytes", {1: b""}),
        _Case("the longest frame", {2: noise(longest)}),
        _Case("the longest frame, all zeros", {2: bytes(longest)}),
        _Case("two transmit", {0: noise(longest), 1: noise(longest)}),
        _Case("two transmit the same frame", {1: b"", 2: b""}),
        _Case("a frame meets an empty transmission", {0: None, 2: noise(longest)}),
        _Case("all transmit", {i: noise(longest) for i in everyone}),
        _Case("silence after a collision", {}),
    ]
    if radios[0].slot_us:
        cases += [_Case("no action is given", {}, absent=0), _Case("after a missed slot", {0: b""})]
    return cases


class _Player:
    """Takes one radio through the cases. Radio 0's marker frame tells all when to begin."""

    def __init__(self, index: int, radio: Radio) -> None:
        self.index = index
        self.radio = radio
        self.opened = False
        self.has_sensed = False
        self.case: int | None = None

    def require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise ConformanceError(f"radio {self.index}: {rule}")

    def take(self, report: Report, cases: Sequence[_Case]) -> None:
        self.require(isinstance(report, Report), f"poll gave {report!r}, not a Report")
        if not self.opened:
            self.opened = True
            self.require(report == Report(Result.MISSED), "the first report must be MISSED")
            self.require(lanes_of(self.radio) == 1, "the check needs slots without lanes")
            self.require(self.radio.slot_us >= 0, "slot_us must not be negative")
            self.require(
                1 <= self.radio.max_frame_bytes <= MAX_FRAME_BYTES,
                f"max_frame_bytes must be from 1 to {MAX_FRAME_BYTES}",
            )
        elif self.case is None:
            self.has_sensed |= report.result is Result.IDLE
            if report == _Case("marker", {0: _MARKER}).expected(self.index):
                self.case = 0
        elif self.case < len(cases):
            case = cases[self.case]
            wanted = case.expected(self.index)
            self.require(
                report == wanted, f"{case.name}: expected {_show(wanted)}, got {_show(report)}"
            )
            self.case += 1

    def act(self, cases: Sequence[_Case]) -> None:
        if self.case is None or self.case >= len(cases):
            marks = self.index == 0 and self.case is None and bool(cases)
            self.radio.act(marks, _MARKER if marks else None)
        elif (case := cases[self.case]).absent != self.index:
            self.radio.act(self.index in case.frames, case.frames.get(self.index))


def _show(report: Report) -> str:
    frame = "no frame" if report.frame is None else f"{report.frame[:12]!r} ({len(report.frame)} B)"
    return f"{report.result!r} with {frame}"


def check_radios(radios: Sequence[Radio], timeout_s: float = 30.0) -> None:
    """Raise ConformanceError unless the radios behave as `Radio` says.

    Give three or more newly opened radios that hear one another about equally well, on a channel
    with no other traffic. They transmit. The caller closes them.
    """
    if len(radios) < 3:
        raise ValueError("the check needs three radios: two to collide and one to listen")
    players = [_Player(index, radio) for index, radio in enumerate(radios)]
    for player in players:
        player.require(isinstance(player.radio, Radio), "a member of Radio is missing")
    waiter = Waiter(radios)
    deadline = time.monotonic() + timeout_s
    cases: list[_Case] = []
    while not cases or any((player.case or 0) < len(cases) for player in players):
        if time.monotonic() > deadline:
            raise ConformanceError(f"after {timeout_s:g} s, {_obstacle(players)}")
        waiter.wait()
        for player in players:
            reports = player.radio.poll(time.monotonic())
            for report in reports:
                player.take(report, cases)
            if not cases and all(each.has_sensed for each in players):
                cases = _cases(radios)
            if reports:
                player.act(cases)
    if not radios[0].slot_us:
        _check_that_slots_wait(players, waiter)


def _obstacle(players: Sequence[_Player]) -> str:
    for player in players:
        if not player.opened:
            return f"radio {player.index} has given no report"
    for player in players:
        if not player.has_sensed:
            return f"radio {player.index} has not reported a silent slot as IDLE"
    for player in players:
        if player.case is None:
            wanted = "SUCCESS with the frame" if player.index else "ACK"
            return f"radio {player.index} has not reported {wanted} for a lone transmission"
    return "the reports have stopped"


def _check_that_slots_wait(players: Sequence[_Player], waiter: Waiter) -> None:
    """Each radio has one action outstanding, so it may give one more report and no second."""
    counts = [0] * len(players)
    until = time.monotonic() + _WITHHOLD_S
    while time.monotonic() < until:
        waiter.wait()
        for player in players:
            counts[player.index] += len(player.radio.poll(time.monotonic()))
            player.require(counts[player.index] <= 1, "slot_us is 0, but slots do not wait for act")
