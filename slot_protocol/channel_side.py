"""The channel's session rules, which the emulator and a radio bridge share.

There is no I/O here: messages and the time go in, and messages come out.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

from slot_protocol.codec import ProtocolError
from slot_protocol.messages import (
    MAX_FRAME_BYTES,
    Act,
    ChannelMessage,
    End,
    Feedback,
    Join,
    NodeMessage,
    Reason,
    Refused,
    Welcome,
)
from slot_protocol.refusals import Refusals
from slot_protocol.roster import Member, Roster

# A peer is whatever the caller uses to tell connections apart.
Reply = tuple[Hashable, ChannelMessage]
Replies = Sequence[Reply]


class ChannelSide(ABC):
    """Admits nodes, collects their actions for the open slot, and finds those that fall silent.

    A subclass decides when a slot ends and how it went. `on_drop(kind, now, **details)` is called
    for each message that is dropped or refused.
    """

    def __init__(self, roster: Roster, timeout_s: float, on_drop: Callable[..., None]) -> None:
        self.roster = roster
        self.slot = 0  # the open slot, and so the number that have ended
        self.slot_us = 0  # 0 in lockstep
        self.finished = False
        self._feedback_kept = 1  # for each member
        self._max_frame_bytes = MAX_FRAME_BYTES
        self._timeout_s = timeout_s
        self._on_drop = on_drop
        self._acts: dict[str, Act] = {}  # only ever of present nodes, for the open slot
        self._opened_at = 0.0
        self._last_tick: float | None = None
        self._refusals = Refusals()

    @abstractmethod
    def tick(self, now: float) -> Replies:
        """Do what is due by the clock. Call it several times a second."""

    @abstractmethod
    def _advance(self, now: float) -> Replies:
        """Called when a node has come or gone, and when all that are present have acted."""

    def receive(self, peer: Hashable, message: NodeMessage, now: float) -> Replies:
        if self.finished:
            return ()
        member = self.roster.by_peer.get(peer)
        if type(message) is not Act:
            if type(message) is Join:
                return self._on_join(peer, message, now)
            return () if member is None else self._dismiss(member, now)
        if member is None:
            return [(peer, Refused(Reason.NOT_JOINED))]

        member.last_heard = now
        node_id, acts, present = member.node_id, self._acts, self.roster.present
        if message.slot != self.slot or node_id in acts or node_id not in present:
            return self._on_stray_act(member, message, now)
        acts[node_id] = message
        return self._advance(now) if len(acts) == len(present) else ()

    def receive_signed(
        self, owner: str, peer: Hashable, message: NodeMessage, now: float
    ) -> Replies:
        """A message that came under the key of `owner`, which speaks for that id alone."""
        # Checked on every message, as a client can choose to look like a peer that has gone.
        speaks_for = message if type(message) is Join else self.roster.by_peer.get(peer)
        if speaks_for is not None and speaks_for.node_id != owner:
            self._on_drop("wrong_key", now, node=speaks_for.node_id, key_of=owner)
            return [(peer, Refused(Reason.WRONG_KEY))]
        return self.receive(peer, message, now)

    def reject(self, peer: Hashable, error: ProtocolError, now: float) -> Replies:
        """A message that could not be read."""
        self._on_drop(error.kind, now, detail=str(error))
        refusal = self._refusals.answer(peer, error, now, joined=peer in self.roster.by_peer)
        return () if refusal is None else [(peer, refusal)]

    def end(self) -> Replies:
        """End the run of every node."""
        self.finished = True
        return self._end_runs(list(self.roster.by_peer.values()))

    def _on_join(self, peer: Hashable, join: Join, now: float) -> Replies:
        if self.roster.period_is_over(join.node_id, self.slot):
            return [(peer, End())]
        member = self.roster.enrol(peer, join, now)
        if member is None:
            return ()
        if isinstance(member, Reason):
            self._on_drop(member.value, now, node=join.node_id)
            return [(peer, Refused(member))]
        member.asks_frame_bytes = join.asks_frame_bytes
        if member.node_id in self.roster.present:
            again = [(peer, feedback) for feedback in member.feedback]
            return [*again, (peer, self._welcome_for(member))]
        return self._advance(now)

    def _on_stray_act(self, member: Member, act: Act, now: float) -> Replies:
        if member.node_id not in self.roster.present:
            return [(member.peer, Refused(Reason.NOT_JOINED))]
        for feedback in member.feedback:
            if feedback.slot == act.slot:
                self._on_drop("repeated", now)
                return [(member.peer, feedback)]
        kind = "repeated" if act.slot == self.slot else "late" if act.slot < self.slot else "early"
        self._on_drop(kind, now, node=member.node_id)
        if kind == "early" and self.slot_us:
            # It counts the slots of an earlier channel. In lockstep, eviction sets it right.
            return [(member.peer, Refused(Reason.NOT_JOINED))]
        return ()

    def _dismiss(self, member: Member, now: float) -> Replies:
        if member.node_id in self._acts:
            member.leaving = True  # its action stands
            return ()
        self.roster.remove(member)
        return self._advance(now)

    def _silent_members(self, now: float) -> list[Member]:
        """Those not heard within the timeout, and those that hold up a lockstep slot for it."""
        members = list(self.roster.by_peer.values())
        # If the channel itself stood still, the silence was not the nodes'.
        if self._last_tick is not None and now - self._last_tick > self._timeout_s / 2:
            self._opened_at = now
            for member in members:
                member.excused_to = now
        self._last_tick = now
        blocking = self.roster.present.keys() - self._acts.keys() if self._is_overdue(now) else ()
        return [
            member
            for member in members
            if not member.leaving
            and (
                member.node_id in blocking
                or now - max(member.last_heard, member.excused_to) > self._timeout_s
            )
        ]

    def _is_overdue(self, now: float) -> bool:
        return not self.slot_us and now - self._opened_at > self._timeout_s

    def _open_slot(self, now: float) -> Replies:
        """Start the open slot's timeout, and welcome the waiting nodes whose time has come."""
        self._opened_at = now
        if not self.roster.waiting:
            return ()
        admitted = self.roster.admit(self.slot, now)
        for member in admitted:
            member.feedback = deque(maxlen=self._feedback_kept)
        return [(member.peer, self._welcome_for(member)) for member in admitted]

    def _welcome_for(self, member: Member) -> Welcome:
        size = self._max_frame_bytes if member.asks_frame_bytes else 0
        return replace(self._welcome(), frame_bytes=size)

    def _welcome(self) -> Welcome:
        return Welcome(self.slot, self.slot_us)

    def _close_slot(self, usual: Feedback, particular: Mapping[str, Feedback]) -> list[Reply]:
        """Give each node present its `particular` feedback, or else the `usual` one."""
        replies: list[Reply] = []
        for member in list(self.roster.present.values()):
            node_id = member.node_id
            feedback = particular.get(node_id, usual)
            if node_id in self._acts:
                member.feedback.append(feedback)
            if not member.leaving:
                replies.append((member.peer, feedback))
            elif self.slot + 1 not in member.later:
                self.roster.remove(member)
        self._acts = {}
        self.slot += 1
        return replies

    def _end_runs(self, members: list[Member]) -> Replies:
        for member in members:
            self.roster.remove(member)
        return [(member.peer, End()) for member in members]
