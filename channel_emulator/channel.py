"""The channel's side of the slot protocol, without I/O: messages and the time in, messages out."""

from collections.abc import Callable, Hashable, Mapping, Sequence

from channel_emulator.media.base import Medium, Resolution
from channel_emulator.media.repeats import Repeats
from channel_emulator.record import SlotRecord
from channel_emulator.settings import EmulatorSettings
from kiss_base.errors import RunError
from kiss_base.logs import DropCounter, log
from slot_protocol import (
    Act,
    ChannelMessage,
    End,
    Feedback,
    Join,
    NodeMessage,
    ProtocolError,
    Reason,
    Refusals,
    Refused,
    Result,
    Welcome,
)
from slot_protocol.roster import ActivePeriod, Member, Roster

# A peer is whatever the caller uses to tell connections apart.
Replies = Sequence[tuple[Hashable, ChannelMessage]]

# A channel that has stood still catches up in steps, between which it reads and can be stopped.
_MOST_SLOTS_A_TICK = 256


class Channel:
    """Resolves slots for the nodes present, and hands each slot's record to `on_slot`.

    Slot 0 opens once `nodes` have joined. With a `schedule`, only its nodes are admitted, each
    for its stay.
    """

    def __init__(
        self,
        medium: Medium,
        settings: EmulatorSettings,
        on_slot: Callable[[SlotRecord], None],
        *,
        nodes: int = 1,
        slots: int | None = None,
        schedule: Mapping[str, ActivePeriod] | None = None,
    ) -> None:
        self.slot = 0  # the open slot, and so the number resolved
        self.finished = False
        self.roster = Roster(schedule)
        self.drops = DropCounter()
        self.evictions = 0
        self.missed = 0  # real-time slots that a node missed, summed over the nodes
        self.late_slots = 0  # resolved so late that the next one was due
        self.quorum = nodes
        self._medium = medium
        self._settings = settings
        self._on_slot = on_slot
        self._slots = slots
        self._slot_us = round(1000 * (settings.slot_ms or 0))
        self._started_at: float | None = None
        self._opened_at = 0.0
        self._last_tick: float | None = None
        self._acts: dict[str, Act] = {}  # only ever of present nodes, for the open slot
        self._recorded_present: list[str] = []
        self._repeats = Repeats()
        self._refusals = Refusals()

    @property
    def started(self) -> bool:
        return self._started_at is not None

    @property
    def deadline(self) -> float | None:
        """When the open real-time slot ends. Counted from slot 0, so the clock cannot drift."""
        if self._started_at is None or not self._slot_us or self.finished:
            return None
        return self._started_at + (self.slot + 1) * self._slot_us / 1e6

    def receive(self, peer: Hashable, message: NodeMessage, now: float) -> Replies:
        if self.finished:
            return ()
        if type(message) is Join:
            return self._on_join(peer, message, now)
        member = self.roster.by_peer.get(peer)
        if type(message) is not Act:
            return () if member is None else self._dismiss(member, now)
        if member is None:
            return [(peer, Refused(Reason.NOT_JOINED))]

        member.last_heard = now
        acts, present = self._acts, self.roster.present
        if message.slot != self.slot or member.node_id in acts or member.node_id not in present:
            return self._on_stray_act(member, message, now)
        acts[member.node_id] = message
        if len(acts) == len(present) and not self._slot_us:
            return self._resolve(now)
        return ()

    def receive_signed(
        self, owner: str, peer: Hashable, message: NodeMessage, now: float
    ) -> Replies:
        """A message that came under the key of `owner`, which speaks for that id alone."""
        # Checked on every message, as a client can choose to look like a peer that has gone.
        speaks_for = message if type(message) is Join else self.roster.by_peer.get(peer)
        if speaks_for is not None and speaks_for.node_id != owner:
            self.drops.add("wrong_key", now, node=speaks_for.node_id, key_of=owner)
            return [(peer, Refused(Reason.WRONG_KEY))]
        return self.receive(peer, message, now)

    def reject(self, peer: Hashable, error: ProtocolError, now: float) -> Replies:
        """A message that could not be read."""
        self.drops.add(error.kind, now, detail=str(error))
        refusal = self._refusals.answer(peer, error, now, joined=peer in self.roster.by_peer)
        return () if refusal is None else [(peer, refusal)]

    def tick(self, now: float) -> Replies:
        """Resolve the real-time slots that are due, and deal with silent nodes."""
        replies: list[tuple[Hashable, ChannelMessage]] = []
        for _ in range(_MOST_SLOTS_A_TICK):
            if (deadline := self.deadline) is None or now < deadline:
                break
            late = now - deadline >= self._slot_us / 1e6
            self.late_slots += late
            replies += self._resolve(now, late)
        for member in self._silent_members(now):
            if member.peer not in self.roster.by_peer:  # an earlier eviction ended its run
                continue
            if self._settings.on_timeout == "fail":
                raise RunError(
                    f"agent {member.node_id} was silent for {self._settings.timeout_s:g} s "
                    f"in slot {self.slot}"
                )
            log.warning("node evicted", node=member.node_id, slot=self.slot)
            self.evictions += 1
            replies += self._dismiss(member, now)
        return replies

    def _silent_members(self, now: float) -> list[Member]:
        timeout = self._settings.timeout_s
        members = [] if self.finished else list(self.roster.by_peer.values())
        # If the channel itself stood still, the silence was not the nodes'.
        if self._last_tick is not None and now - self._last_tick > timeout / 2:
            self._opened_at = now
            for member in members:
                member.excused_to = now
        self._last_tick = now
        overdue = not self._slot_us and now - self._opened_at > timeout
        blocking = self.roster.present.keys() - self._acts.keys() if overdue else ()
        return [
            member
            for member in members
            if not member.leaving
            and (
                member.node_id in blocking
                or now - max(member.last_heard, member.excused_to) > timeout
            )
        ]

    def _on_join(self, peer: Hashable, join: Join, now: float) -> Replies:
        if self.roster.stay_is_over(join.node_id, self.slot):
            return [(peer, End())]
        member = self.roster.enrol(peer, join, now)
        if member is None:
            return ()
        if isinstance(member, Reason):
            self.drops.add(member.value, now, node=join.node_id)
            return [(peer, Refused(member))]
        if member.node_id in self.roster.present:
            again = [] if member.feedback is None else [(peer, member.feedback)]
            return [*again, (peer, Welcome(self.slot, self._slot_us))]
        if not self.started and len(self.roster.waiting) >= self.quorum:
            self._started_at = now
            return self._open_slot(now)
        return self._open_slot(now) if self._stalled_empty() else ()

    def _on_stray_act(self, member: Member, act: Act, now: float) -> Replies:
        if member.node_id not in self.roster.present:
            return [(member.peer, Refused(Reason.NOT_JOINED))]
        last = member.feedback
        if last is not None and last.slot == act.slot:
            self.drops.add("repeated", now)
            return [(member.peer, last)]
        kind = "repeated" if act.slot == self.slot else "late" if act.slot < self.slot else "early"
        self.drops.add(kind, now, node=member.node_id)
        if kind == "early" and self._slot_us:
            # It counts the slots of an earlier channel. In lockstep, eviction sets it right.
            return [(member.peer, Refused(Reason.NOT_JOINED))]
        return ()

    def _dismiss(self, member: Member, now: float) -> Replies:
        if member.node_id in self._acts:
            member.leaving = True  # its action stands
            return ()
        self.roster.remove(member)
        if self._stalled_empty():
            return self._open_slot(now)
        if self._acts and len(self._acts) == len(self.roster.present) and not self._slot_us:
            return self._resolve(now)
        return ()

    def _stalled_empty(self) -> bool:
        """A lockstep slot with nobody in it has no boundary to wait for."""
        return self.started and not self._slot_us and not self.roster.present

    def _open_slot(self, now: float) -> Replies:
        self._opened_at = now
        if not self.roster.waiting:
            return ()
        welcome = Welcome(self.slot, self._slot_us)
        admitted = self.roster.admit(self.slot)
        for member in admitted:
            member.excused_to = now
        return [(member.peer, welcome) for member in admitted]

    def _resolve(self, now: float, late: bool = False) -> Replies:
        acts, roster = self._acts, self.roster
        present = list(roster.present)
        transmissions = dict(sorted(item for item in acts.items() if item[1].transmit))
        resolution = self._medium.resolve(self.slot, transmissions, present)
        missed = [] if len(acts) == len(present) else [n for n in present if n not in acts]
        self._on_slot(self._record(present, transmissions, resolution, missed, late))

        usual, particular = resolution.usual, resolution.particular
        self.missed += len(missed)
        replies: list[tuple[Hashable, ChannelMessage]] = []
        for node_id, member in list(roster.present.items()):
            if node_id in acts:
                member.feedback = feedback = particular.get(node_id, usual)
            else:
                feedback = Feedback(self.slot, Result.MISSED)
            if member.leaving:
                roster.remove(member)
            else:
                replies.append((member.peer, feedback))

        self._acts = {}
        self.slot += 1
        self.finished = self.slot == self._slots
        if self.finished or roster.has_leavers(self.slot):
            everyone = list(roster.by_peer.values())
            for member in everyone if self.finished else roster.due_to_leave(self.slot):
                replies.append((member.peer, End()))
                roster.remove(member)
        replies += self._open_slot(now)
        return replies

    def _record(
        self,
        present: list[str],
        transmissions: Mapping[str, Act],
        resolution: Resolution,
        missed: list[str],
        late: bool,
    ) -> SlotRecord:
        joined: list[str] = []
        left: list[str] = []
        if present != self._recorded_present:
            joined = sorted(set(present).difference(self._recorded_present))
            left = sorted(set(self._recorded_present).difference(present))
            self._recorded_present = present
        offered = 0
        dropped: list[str] = []
        for node_id, act in self._acts.items():
            offered += act.offered
            if act.dropped:
                dropped.append(node_id)
        delivered = [n for n in resolution.received if transmissions[n].frame is not None]
        if resolution.unacknowledged or self._repeats.unaware:
            delivered = self._repeats.first_copies(
                delivered, resolution.unacknowledged, dropped + left
            )
        return SlotRecord(
            self.slot,
            int(resolution.outcome),
            len(present),
            list(transmissions),
            [node_id for node_id, act in transmissions.items() if act.frame is None],
            delivered,
            [transmissions[node_id].waited + 1 for node_id in delivered],
            missed,
            joined,
            left,
            offered,
            sorted(dropped),
            late,
        )
