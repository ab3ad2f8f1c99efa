"""The emulated channel: its slot clock, its medium and its record of each slot. No I/O."""

from collections.abc import Callable, Hashable, Mapping

from channel_emulator.media.base import Medium, Resolution
from channel_emulator.media.repeats import LateRepeats, Repeats
from channel_emulator.record import SlotRecord
from channel_emulator.settings import MAX_NODES, EmulatorSettings
from kiss_base.errors import RunError
from kiss_base.logs import DropCounter, log
from slot_protocol import Act, Feedback, Join, Reason, Refused, Result, Welcome
from slot_protocol.channel_side import ChannelSide, Replies, Reply
from slot_protocol.roster import ActivePeriod, Member, Roster

# A channel that has stood still catches up in steps, between which it reads and can be stopped.
_MOST_SLOTS_A_TICK = 256
# Many frames can pass their deadline at once. The trace names the node for each, up to this.
_MOST_DROPS_AN_ACT = 256


class Channel(ChannelSide):
    """Resolves slots for the nodes present, and hands each slot's record to `on_slot`.

    Slot 0 opens once `nodes` have joined. With a `schedule`, only its nodes are admitted, each
    for its active period. A medium that delays feedback by D slots has D + 1 lanes, so a node acts
    in a slot before it knows how the D before it went.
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
        self.drops = DropCounter()
        super().__init__(Roster(MAX_NODES, schedule), settings.timeout_s, self.drops.add)
        self.slot_us = round(1000 * (settings.slot_ms or 0))
        self.lanes = self._feedback_kept = 1 + getattr(medium, "feedback_delay", 0)
        self.late_repeats = LateRepeats(self.lanes)
        self.evictions = 0
        self.missed = 0  # real-time slots that a node missed, summed over the nodes
        self.late_slots = 0  # resolved so late that the next one was due
        self.quorum = nodes
        self.on_frame: Callable[[str, bytes], None] | None = None  # given each delivered frame
        # Given, after each slot's record, the senders whose frame another node decoded.
        self.on_overheard: Callable[[list[str]], None] | None = None
        self._medium = medium
        self._settings = settings
        self._on_slot = on_slot
        self._slots = slots
        self._started_at: float | None = None
        self._recorded_present: list[str] = []
        self._repeats = Repeats()

    @property
    def started(self) -> bool:
        return self._started_at is not None

    @property
    def deadline(self) -> float | None:
        """When the open real-time slot ends. Counted from slot 0, so the clock cannot drift."""
        if self._started_at is None or not self.slot_us or self.finished:
            return None
        return self._started_at + (self.slot + 1) * self.slot_us / 1e6

    def tick(self, now: float) -> Replies:
        """Resolve the real-time slots that are due, and deal with silent nodes."""
        replies: list[Reply] = []
        for _ in range(_MOST_SLOTS_A_TICK):
            if (deadline := self.deadline) is None or now < deadline:
                break
            late = now - deadline >= self.slot_us / 1e6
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

    def _advance(self, now: float) -> Replies:
        if self._started_at is None:
            if len(self.roster.waiting) < self.quorum:
                return ()
            self._started_at = now
            return self._open_slot(now)
        if self.slot_us:  # the clock ends a real-time slot
            return ()
        if not self.roster.present:  # a lockstep slot with nobody in it has no end to wait for
            return self._open_slot(now)
        replies: list[Reply] = []
        while self._acts and len(self._acts) == len(self.roster.present):
            replies += self._resolve(now)
        return replies

    def _on_join(self, peer: Hashable, join: Join, now: float) -> Replies:
        if join.lanes >= self.lanes:
            return super()._on_join(peer, join, now)
        detail = (
            f"channel.feedback_delay is {self.lanes - 1}, so a node must follow {self.lanes} "
            f"lanes, and this one follows {join.lanes}; upgrade it, or lower the delay"
        )
        self.drops.add("too_few_lanes", now, node=join.node_id, detail=detail)
        return [(peer, Refused(Reason.NOT_ADMITTED, detail))]

    def _welcome(self) -> Welcome:
        return Welcome(self.slot, self.slot_us, self.lanes)

    def _on_stray_act(self, member: Member, act: Act, now: float) -> Replies:
        if not (0 < act.slot - self.slot < self.lanes and member.node_id in self.roster.present):
            return super()._on_stray_act(member, act, now)
        if member.later.setdefault(act.slot, act) is not act:
            self.drops.add("repeated", now)
        return ()

    def _resolve(self, now: float, late: bool = False) -> Replies:
        acts, present = self._acts, list(self.roster.present)
        transmissions = dict(sorted([(n, act) for n, act in acts.items() if act.transmit]))
        resolution = self._medium.resolve(self.slot, transmissions, present)
        missed = [] if len(acts) == len(present) else [n for n in present if n not in acts]
        record = self._record(present, transmissions, resolution, missed, late)
        self._on_slot(record)
        if self.on_overheard is not None:
            overheard = resolution.overheard
            if overheard is None:
                overheard = resolution.received if len(present) > 1 else ()
            self.on_overheard([n for n in overheard if transmissions[n].frame is not None])
        if self.on_frame is not None:
            for sender in record.delivered:
                self.on_frame(sender, transmissions[sender].frame or b"")

        particular = resolution.particular
        if missed:
            self.missed += len(missed)
            # A radio listens even while its host is late, and the sender has had its ACK.
            heard = {node_id: particular.get(node_id, resolution.usual).frame for node_id in missed}
            late_nodes = {
                n: Feedback(self.slot, Result.MISSED, frame) for n, frame in heard.items()
            }
            particular = {**particular, **late_nodes}
        replies = self._close_slot(resolution.usual, particular)
        if self.slot == self._slots:
            replies += self.end()
        elif leavers := self.roster.due_to_leave(self.slot):
            replies += self._end_runs(leavers)
        if self.lanes > 1:
            self._acts = {
                node_id: member.later.pop(self.slot)
                for node_id, member in self.roster.present.items()
                if self.slot in member.later
            }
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
        acts = self._acts
        offered_to: list[str] = []
        offered_each: list[int] = []
        dropped: list[str] = []
        for node_id, act in acts.items():
            if act.offered:
                offered_to.append(node_id)
                offered_each.append(act.offered)
            if act.dropped:
                dropped += [node_id] * min(act.dropped, _MOST_DROPS_AN_ACT)
        if len(offered_to) > 1:
            offered_to.sort()
            offered_each = [acts[node_id].offered for node_id in offered_to]
        delivered = [n for n in resolution.received if transmissions[n].frame is not None]
        if self.lanes > 1:
            delivered = self.late_repeats.first_copies(
                delivered, resolution.unacknowledged, acts, left
            )
        elif resolution.unacknowledged or self._repeats.unaware:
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
            sum(offered_each),
            sorted(dropped),
            late,
            offered_to,
            offered_each,
        )
