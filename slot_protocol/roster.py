"""Who is on the channel, who is waiting to be, and by which connection."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from slot_protocol.messages import Act, Feedback, Join, Reason

# The holder of a place must be heard this long after a rival first asks for it to count as
# alive: its last words from before it died can still be on their way.
_SIGN_OF_LIFE_S = 0.5
_MOST_RIVALS = 16


class ActivePeriod(NamedTuple):
    """A scheduled node is present from slot `join` up to, and not in, slot `leave`."""

    join: int = 0
    leave: int | None = None


@dataclass(slots=True)
class Member:
    node_id: str
    session: int
    peer: Hashable
    last_heard: float
    # On its last actions that counted, one for each lane, to send again.
    feedback: deque[Feedback] = field(default_factory=deque)
    later: dict[int, Act] = field(default_factory=dict)  # by slot, after the open one
    rivals: dict[Join, float] = field(default_factory=dict)  # when each first asked for its place
    leaving: bool = False
    asks_frame_bytes: bool = False
    excused_to: float = 0.0  # silence before this is not held against it, nor is it a sign of life


class Roster:
    """`present` changes only between slots, or by a node that has not acted dropping out."""

    def __init__(self, capacity: int, schedule: Mapping[str, ActivePeriod] | None = None) -> None:
        self.present: dict[str, Member] = {}  # in order of id
        self.waiting: dict[str, Member] = {}
        self.by_peer: dict[Hashable, Member] = {}
        self._schedule = schedule
        self._capacity = capacity
        self._leaves: dict[int, list[str]] = {}
        for node_id, period in (schedule or {}).items():
            if period.leave is not None:
                self._leaves.setdefault(period.leave, []).append(node_id)

    def enrol(self, peer: Hashable, join: Join, now: float) -> Member | Reason | None:
        """The member that `join` speaks for, a refusal, or None while it is too early to say."""
        known = self.by_peer.get(peer)
        if known is not None and known.node_id != join.node_id:
            return Reason.NOT_ADMITTED  # a connection is one node
        member = self.find(join.node_id)
        if member is None and self._capacity == 1 and self.by_peer:
            # The newcomer may be the holder of the only place, restarted under another id.
            (holder,) = self.by_peer.values()
            return Reason.NOT_ADMITTED if _outlives(holder, join, now) else None
        if member is None:
            unscheduled = self._schedule is not None and join.node_id not in self._schedule
            if unscheduled or len(self.by_peer) >= self._capacity:
                return Reason.NOT_ADMITTED
            member = self.waiting[join.node_id] = Member(join.node_id, join.session, peer, now)
        elif member.leaving:
            return None
        elif member.session != join.session:
            return Reason.ID_IN_USE if _outlives(member, join, now) else None
        self.by_peer.pop(member.peer, None)
        member.peer, member.last_heard = peer, now
        self.by_peer[peer] = member
        return member

    def admit(self, slot: int, now: float) -> list[Member]:
        """Make present the waiting members whose time has come."""
        schedule = self._schedule
        due = [
            member
            for member in self.waiting.values()
            if schedule is None or schedule[member.node_id].join <= slot
        ]
        for member in due:
            member.excused_to = now
            self.present[member.node_id] = self.waiting.pop(member.node_id)
        if due:
            self.present = dict(sorted(self.present.items()))
        return due

    def due_to_leave(self, slot: int) -> list[Member]:
        if slot not in self._leaves:
            return []
        return [member for member in map(self.find, self._leaves[slot]) if member is not None]

    def period_is_over(self, node_id: str, slot: int) -> bool:
        leave = (self._schedule or {}).get(node_id, ActivePeriod()).leave
        return leave is not None and leave <= slot

    def find(self, node_id: str) -> Member | None:
        return self.present.get(node_id) or self.waiting.get(node_id)

    def remove(self, member: Member) -> None:
        del self.by_peer[member.peer]
        self.present.pop(member.node_id, None)
        self.waiting.pop(member.node_id, None)


def _outlives(holder: Member, rival: Join, now: float) -> bool:
    """Whether the holder of a place has shown life since the rival first asked for it."""
    if len(holder.rivals) > _MOST_RIVALS:
        holder.rivals.clear()
    return holder.last_heard >= holder.rivals.setdefault(rival, now) + _SIGN_OF_LIFE_S
