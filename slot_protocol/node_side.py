"""A node's session rules, which an agent and the bridge's emulator driver share.

There is no I/O here: messages and the time go in, and messages come out.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from slot_protocol.messages import (
    VERSION,
    Act,
    ChannelMessage,
    End,
    Feedback,
    Join,
    NodeMessage,
    Reason,
    Refused,
    Result,
    Welcome,
)

REPEAT_AFTER_S = 1.0
# A longer gap has long since filled any history, and must not cost unbounded time.
_LONGEST_GAP = 1000
_AFTER_TRANSMITTING = frozenset({Result.ACK, Result.NO_ACK, Result.MISSED})
_AFTER_SENSING = frozenset({Result.IDLE, Result.SUCCESS, Result.COLLISION, Result.MISSED})
_FATAL = {
    Reason.ID_IN_USE: "a live node already has this id",
    Reason.NOT_ADMITTED: "the channel is full, or its scenario has no such node",
    Reason.WRONG_KEY: "its key belongs to another id, or has been taken off the allow-list",
    Reason.WRONG_VERSION: f"the channel does not speak protocol version {VERSION}",
    Reason.MALFORMED: "the channel could not read its message",
}


class NodeSide(ABC):
    """Joins a channel, follows its slots, and joins again if the channel has lost the node.

    A subclass decides what to do in each slot. `on_drop(kind, now, **details)` is called for each
    message that is dropped, and a refusal that is final is raised as a `refusal`.
    """

    def __init__(self, join: Join, on_drop: Callable[..., None], refusal: type[Exception]) -> None:
        self.joined = False
        self.finished = False
        self.slot_s = 0.0  # 0 in lockstep
        self.lanes = 1  # it acts in one slot of this many, so 1 if it follows all the lanes
        self.last_heard = 0.0
        self._join = join
        self._on_drop = on_drop
        self._refusal = refusal
        # The action whose feedback is awaited. It outlives a rejoin, which may still bring it.
        # While the node has not decided, this is silence.
        self._act: Act | None = None
        self._later: deque[Act] = deque()  # if it follows all the lanes, those of the others
        self._last_sent = 0.0

    @abstractmethod
    def _decide(self, slot: int) -> Act | None:
        """The action for a slot that has just opened, or None if it is not known yet."""

    @abstractmethod
    def _apply_feedback(self, result: Result, frame: bytes | None) -> None:
        """Called once for each slot that ends, in order."""

    def _follow(self, welcome: Welcome) -> list[Act]:
        """To follow all the lanes, return the actions in all the welcome's slots but the last."""
        return []

    @property
    def open_acts(self) -> list[Act]:
        """The actions whose feedback is awaited, oldest first."""
        return [] if self._act is None else [self._act, *self._later]

    def start(self, now: float) -> Join:
        self.last_heard = self._last_sent = now
        return self._join

    def tick(self, now: float) -> NodeMessage | None:
        """The oldest message that has gone unanswered, again."""
        if self.finished or now - self._last_sent < REPEAT_AFTER_S:
            return None
        self._last_sent = now
        return self._act if self.joined else self._join

    def receive(
        self, message: ChannelMessage, now: float, behind: bool = False
    ) -> NodeMessage | None:
        """`behind` says that newer messages are waiting, so it is too late to act on this one."""
        if self.finished:
            return None
        self.last_heard = now
        if type(message) is not Feedback:
            return self._on_control(message, now)
        act, slot, result = self._act, message.slot, message.result
        if act is not None and slot == act.slot:
            gap, possible = 0, _AFTER_TRANSMITTING if act.transmit else _AFTER_SENSING
        # While rejoining, slot numbers may be those of another channel: only a match counts.
        # In lockstep, feedback that overtakes another lane's is asked for again, in order.
        elif act and slot > act.slot and self.joined and (self.slot_s or not self._later):
            gap = (slot - act.slot) // self.lanes
            sent = any(each.transmit for each in self._later if each.slot == slot)
            possible = _AFTER_TRANSMITTING if sent else _AFTER_SENSING
        else:
            self._on_drop("repeated", now)
            return None
        if result not in possible:
            self._on_drop("malformed", now, detail=f"{result.name} does not fit the action")
            return None

        if gap:
            self._miss(gap)
        self._apply_feedback(result, message.frame)
        in_time = self.joined and not (behind and result is Result.MISSED)
        self._last_sent = now
        if self._later:
            return self._decide_ahead(slot, in_time, gap)
        slot += self.lanes
        act = self._decide(slot) if in_time else None
        self._act = act or Act(slot, transmit=False)
        return act

    def _decide_ahead(self, ended: int, in_time: bool, gap: int) -> Act | None:
        """It follows all the lanes, so it decides the slot after those that are still open."""
        slot = ended + self.lanes + len(self._later)
        # A welcome calls for one decision, and in lockstep no slot may go without its own.
        act = self._decide(slot) if in_time or not self.slot_s else None
        self._later.append(act or Act(slot, transmit=False))
        if gap:  # it decided nothing in the slots that it passed over
            decided = {each.slot: each for each in self._later}
            self._later = deque(decided.get(s) or Act(s, False) for s in range(ended + 1, slot + 1))
        self._act = self._later.popleft()
        return act if in_time else None

    def _on_control(self, message: ChannelMessage, now: float) -> NodeMessage | None:
        match message:
            case Welcome() if self.joined:
                self._on_drop("repeated", now)
            case Welcome():
                return self._on_welcome(message, now)
            case End():
                self.finished = True
            case Refused(Reason.NOT_JOINED) if self.joined:
                self.joined = False
                return self.start(now)
            case Refused(reason, detail) if reason in _FATAL:
                cause = f"{_FATAL[reason]}: {detail}" if detail else _FATAL[reason]
                if reason is Reason.NOT_ADMITTED:
                    cause = detail or cause
                raise self._refusal(f"node {self._join.node_id} was refused: {cause}")
        return None

    def _on_welcome(self, welcome: Welcome, now: float) -> Act | None:
        self.joined = True
        self.slot_s = welcome.slot_us / 1e6
        if self.slot_s and self._act is not None:
            # Time went on while it was away. If the count began again, mark the break.
            away = (welcome.slot - self._act.slot) // self.lanes
            self._miss(away if away >= 0 else 1)
        earlier = self._follow(welcome)
        self.lanes, slot = welcome.lanes - len(earlier), welcome.slot + len(earlier)
        act = self._decide(slot)
        self._later = deque([*earlier, act or Act(slot, transmit=False)])
        self._act, self._last_sent = self._later.popleft(), now
        return act

    def _miss(self, slots: int) -> None:
        for _ in range(min(slots, _LONGEST_GAP)):
            self._apply_feedback(Result.MISSED, None)
