"""What the bridge needs of a radio."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import zmq

from kiss_base.logs import DropCounter
from kiss_base.sockets import TICK_S, Socket
from slot_protocol import Act, Result

_WITHOUT_WAITABLES_S = 0.001


@dataclass(frozen=True, slots=True)
class Report:
    """How the open slot went. It closes that slot and opens the next.

    `frame` is what was heard with SUCCESS (None for an empty transmission). With MISSED it may be
    a frame that the radio decoded all the same, and otherwise it is None.
    `slot` is the slot's number on the radio's clock, if it has one, for the bridge's record.
    """

    result: Result
    frame: bytes | None = None
    slot: int | None = field(default=None, compare=False)


@runtime_checkable
class Radio(Protocol):
    """One station's radio. No method may block.

    A radio has no open slot until it has found the slot clock. Its first report is MISSED, and so
    is the report of any slot in which it did not carry out an action.

    A driver that keeps a trace may also define `note_queue(waited, offered, dropped)`. It is
    called just before `act`, with the fields of those names from the node's `Act`.

    A driver may define `metrics()`, which returns `MetricFamily` values for the bridge to serve.

    A driver that keeps time by the host's clock says in `wake_at` when `poll` next has work. One
    that knows whether it works says in `trouble` why it does not, or None. Its `waitables` may
    change.

    A driver that keeps several slots open says how many in `lanes`. That many first reports are
    then MISSED, and each later one closes the oldest slot. Its `act` is called for the slots in
    order, with a third argument, `ahead`: how many open slots come before this one.
    """

    @property
    def slot_us(self) -> int:
        """A slot's length, or 0 if slots wait for `act`. Read only after the first report."""

    @property
    def max_frame_bytes(self) -> int:
        """The longest frame that `act` is given. Read only after the first report."""

    @property
    def waitables(self) -> Sequence[Socket | int]:
        """ZeroMQ sockets or file descriptors that turn readable when `poll` has work.

        With none, `poll` is called every millisecond.
        """

    def poll(self, now: float) -> list[Report]:
        """The slots that ended since the last call, in order. `now` is time.monotonic().

        Called at least ten times a second. Raises EOFError once the channel has ended for good.
        """

    def act(self, transmit: bool, frame: bytes | None) -> None:
        """Transmit in the open slot, or sense it. Called at most once a slot."""

    def close(self) -> None:
        """Leave the channel and free everything."""


class Beacons(Protocol):
    """The radio of an access point that has no node. What a `Radio` may define, it may too."""

    @property
    def counts(self) -> Counter[Result]:
        """The slots so far, by how they went."""

    @property
    def drops(self) -> DropCounter: ...

    @property
    def waitables(self) -> Sequence[Socket | int]: ...

    def poll(self, now: float) -> object: ...

    def close(self) -> None: ...


def lanes_of(radio: Radio) -> int:
    return int(getattr(radio, "lanes", 1))


def carry_out(radio: Radio, act: Act, ahead: int = 0) -> None:
    if hasattr(radio, "note_queue"):
        radio.note_queue(act.waited, act.offered, act.dropped)
    radio.act(act.transmit, act.frame, *([ahead] if ahead else []))


class Waiter:
    """Sleeps until one of some radios, or one of some further sockets, may have work."""

    def __init__(self, radios: Iterable[Radio | Beacons], *sockets: Socket) -> None:
        self._radios, self._sockets = list(radios), sockets
        self._watched: list[Socket | int] = []
        self._poller = zmq.Poller()

    def wait(self) -> list[object]:
        """Whatever is readable."""
        watched: list[Socket | int] = [*self._sockets]
        timeout_s, now = TICK_S, time.monotonic()
        for radio in self._radios:
            watched += radio.waitables
            by_default = math.inf if radio.waitables else now + _WITHOUT_WAITABLES_S
            timeout_s = min(timeout_s, getattr(radio, "wake_at", by_default) - now)
        if watched != self._watched:
            self._watched, self._poller = watched, zmq.Poller()
            for waitable in watched:
                self._poller.register(waitable, zmq.POLLIN)
        timeout_ms = math.ceil(round(max(timeout_s, 0) * 1000, 3))
        if not watched:  # ZeroMQ would return at once
            time.sleep(timeout_ms / 1000)
        return [ready for ready, _ in self._poller.poll(timeout_ms)]
