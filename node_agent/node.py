"""A node's side of the slot protocol, without I/O: messages and the time in, messages out."""

from kiss_base.errors import RefusedError
from kiss_base.logs import DropCounter
from node_agent.station import Station
from slot_protocol import (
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

_FATAL = {
    Reason.ID_IN_USE: "a live node already has this id",
    Reason.NOT_ADMITTED: "the channel is full, or its scenario has no such node",
    Reason.WRONG_KEY: "its key belongs to another id",
    Reason.WRONG_VERSION: f"the channel does not speak protocol version {VERSION}",
    Reason.MALFORMED: "the channel could not read its message",
}
_MISSED = Result.MISSED
_ANSWERS_A_TRANSMISSION = tuple(result in (Result.ACK, Result.NO_ACK) for result in Result)


class Node:
    """Joins a channel, and answers each call to act until the channel ends the run."""

    def __init__(self, station: Station, session: int) -> None:
        self.station = station
        self.joined = False
        self.finished = False
        self.slot_s = 0.0  # 0 in lockstep
        self.last_heard = 0.0
        self.drops = DropCounter()
        self._join = Join(station.node_id, session)
        # The action whose feedback is awaited. It outlives a rejoin, which may still bring it.
        self._act: Act | None = None
        self._last_sent = 0.0

    def start(self, now: float) -> Join:
        self.last_heard = self._last_sent = now
        return self._join

    def tick(self, now: float) -> NodeMessage | None:
        """The last message again, if it has gone unanswered."""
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
        if type(message) is Feedback:
            return self._on_feedback(message, now, behind)
        match message:
            case Welcome() if self.joined:
                self.drops.add("repeated", now)
            case Welcome():
                self.joined = True
                self.slot_s = message.slot_us / 1e6
                if self.slot_s and self._act is not None:
                    # Time went on while it was away. If the count began again, mark the break.
                    away = message.slot - self._act.slot
                    self._miss(away if away >= 0 else 1)
                return self._act_in(message.slot, now)
            case End():
                self.finished = True
            case Refused(Reason.NOT_JOINED) if self.joined:
                self.joined = False
                return self.start(now)
            case Refused(reason, detail) if reason in _FATAL:
                cause = f"{_FATAL[reason]}: {detail}" if detail else _FATAL[reason]
                raise RefusedError(f"node {self._join.node_id} was refused: {cause}")
        return None

    def _on_feedback(self, feedback: Feedback, now: float, behind: bool) -> Act | None:
        act, result = self._act, feedback.result
        # While rejoining, slot numbers may be those of another channel: only a match counts.
        if act is None or (
            feedback.slot != act.slot and (feedback.slot < act.slot or not self.joined)
        ):
            self.drops.add("repeated", now)
            return None
        transmitted = act.transmit and feedback.slot == act.slot
        if _ANSWERS_A_TRANSMISSION[result] != transmitted and result is not _MISSED:
            self.drops.add("malformed", now, detail=f"{result.name} does not fit the action")
            return None

        station = self.station
        if feedback.slot != act.slot:
            self._miss(feedback.slot - act.slot)
        station.apply_feedback(result, feedback.frame)
        # In lockstep there is no deadline, so learning comes before acting, as in the paper.
        if station.policy.owed_updates and not self.slot_s:
            station.train(station.policy.owed_updates)
        if self.joined and not (behind and result is _MISSED):
            return self._act_in(feedback.slot + 1, now)
        self._act = Act(feedback.slot + 1, False)  # undecided, and so silent
        return None

    def _miss(self, slots: int) -> None:
        for _ in range(min(slots, _LONGEST_GAP)):
            self.station.apply_feedback(_MISSED)

    def _act_in(self, slot: int, now: float) -> Act:
        self._last_sent = now
        self._act = self.station.act(slot)
        return self._act
