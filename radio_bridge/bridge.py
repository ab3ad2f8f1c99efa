"""A channel for one node, whose slots are those of a radio. There is no I/O here."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from kiss_base.logs import DropCounter, log
from radio_bridge.driver import Report
from radio_bridge.record import RecordWriter
from slot_protocol import Act, Feedback, Join, Reason, Refused, Result, Welcome
from slot_protocol.channel_side import ChannelSide, Replies, Reply
from slot_protocol.messages import MAX_LANES
from slot_protocol.roster import Member, Roster


class Bridge(ChannelSide):
    """Serves one node at a time, for `slots` slots in all if that is given.

    The radio has one slot open for each of its lanes, and `slot` is the oldest. Each slot's action
    goes to `to_radio`, with the number of open slots before it. While the bridge has no node it
    senses, so that a channel in lockstep goes on for the others. Only the first slot waits for a
    node to come. No node is welcomed before slot `join`, and slot 0 follows `lead_in` slots of
    sensing.
    """

    def __init__(
        self,
        to_radio: Callable[[Act, int], None],
        timeout_s: float,
        slots: int | None = None,
        *,
        join: int = 0,
        lead_in: int = 0,
        record: RecordWriter | None = None,
    ) -> None:
        self.drops = DropCounter()
        super().__init__(Roster(capacity=1), timeout_s, self.drops.add)
        self.results: Counter[Result] = Counter()
        self.second_half: Counter[Result] = Counter()
        # An empty transmission is acknowledged too, and delivers nothing.
        self.delivered = 0
        self.delivered_in_second_half = 0
        self._to_radio = to_radio
        self._slots = slots
        self.slot = -lead_in
        self._join = join
        self._record = record
        self._max_frame_bytes = 0
        self._lanes = 0  # until the radio has opened a slot
        self._node_lanes = 1  # the most that the node can use
        self._unacted = self.slot  # the first slot for which the radio has had no action
        self._node_from = 0  # the first slot of the node that is present
        self._later_acts: dict[int, Act] = {}  # by slot, after the oldest
        self._answered: deque[int] = deque(maxlen=MAX_LANES)  # the latest slots that had an action
        self._awaits_first_node = True

    def report(
        self,
        reports: Sequence[Report],
        slot_us: int,
        max_frame_bytes: int,
        now: float,
        lanes: int = 1,
    ) -> Replies:
        """Take what one poll of the radio gave, which is at least one report."""
        is_resized = max_frame_bytes != self._max_frame_bytes
        self.slot_us, self._max_frame_bytes = slot_us, max_frame_bytes
        replies: list[Reply] = []
        if lanes != self._lanes:
            self._lanes, self._unacted = lanes, self.slot
            replies += self._send_away(list(self.roster.present.values()))
            reports = reports[lanes:]  # these only open slots
        elif is_resized:
            present = self.roster.present.values()
            replies += self._send_away([each for each in present if each.asks_frame_bytes])
        for report in reports:
            if not self.finished:
                replies += self._feed_back(report)
        self._opened_at = now
        return [*replies, *self._advance(now)]

    def tick(self, now: float) -> Replies:
        """Stop waiting for a node that is silent, or that has never come."""
        if self._record is not None:
            self._record.flush()
        if silent := self._silent_members(now):
            log.warning("node evicted", node=silent[0].node_id, slot=self.slot)
            return self._dismiss(silent[0], now)
        if self._lanes and self._is_overdue(now):
            self._awaits_first_node = False
        return self._advance(now)

    def _act_in(self, slot: int) -> Act | None:
        if slot == self.slot:
            return next(iter(self._acts.values()), None)
        return self._later_acts.get(slot)

    @property
    def _first_called(self) -> int:
        """The node is called to act in one slot of each lane, from this one on."""
        return max(self.slot, self._node_from)

    def _send_away(self, members: list[Member]) -> Replies:
        """Only a welcome tells a node of the lanes and the longest frame, so it must join again."""
        for member in members:
            self._forget_acts()
            self.roster.remove(member)
        return [(member.peer, Refused(Reason.NOT_JOINED)) for member in members]

    def _advance(self, now: float) -> Replies:
        """Give the radio the node's actions, or welcome a node, or sense for lack of one."""
        if self.finished:
            return ()
        for slot in range(self._unacted, self.slot + self._lanes):
            if self.roster.waiting and slot >= self._join:
                return self._admit(slot, now)
            if (act := self._act_in(slot)) is not None:
                self._carry_out(self._as_sent(act, now), slot)
            elif not (self.roster.present or self._awaits_first_node):
                self._carry_out(Act(slot, transmit=False), slot)
        return ()

    def _admit(self, slot: int, now: float) -> Replies:
        if self._node_lanes >= self._lanes:
            self._node_from = slot
            return self._open_slot(now)
        (member,) = self.roster.waiting.values()
        detail = (
            f"the slots are interleaved in {self._lanes} lanes, which this node cannot follow; "
            "upgrade it, or turn off bridge.interleave at the access point"
        )
        self.drops.add("too_few_lanes", now, node=member.node_id, detail=detail)
        self.roster.remove(member)
        return [(member.peer, Refused(Reason.NOT_ADMITTED)), *self._advance(now)]

    def _welcome(self) -> Welcome:
        return Welcome(self._first_called, self.slot_us, self._lanes)

    def _on_stray_act(self, member: Member, act: Act, now: float) -> Replies:
        # Feedback that comes in bursts crosses the node's repeats, which are not late actions.
        if act.slot in self._answered and act.slot < self.slot - 1:
            self.drops.add("repeated", now)
            return ()
        first = self._first_called
        is_called = first <= act.slot < first + self._lanes and act.slot > self.slot
        if not is_called or member.node_id not in self.roster.present:
            return super()._on_stray_act(member, act, now)
        if act.slot in self._later_acts:
            self.drops.add("repeated", now)
            return ()
        self._later_acts[act.slot] = act
        return self._advance(now)

    def _carry_out(self, act: Act, slot: int) -> None:
        self._unacted = slot + 1
        self._to_radio(act, slot - self.slot)

    def _is_too_long(self, act: Act) -> bool:
        return len(act.frame or b"") > self._max_frame_bytes

    def _as_sent(self, act: Act, now: float) -> Act:
        if self._is_too_long(act):
            detail = (
                f"a frame of {len(act.frame or b'')} bytes was not sent, as a slot holds "
                f"{self._max_frame_bytes}; shorten frames, or raise bridge.frame_bytes at the "
                "access point"
            )
            self.drops.add("frame_too_long", now, detail=detail)
        elif (
            self._slots is None
            or self.results.total() + act.slot - self._first_called < self._slots
        ):
            return act  # and not one that the node sent ahead, for a slot after its last
        return replace(act, transmit=False, frame=None)

    def _on_join(self, peer: Hashable, join: Join, now: float) -> Replies:
        if not self.roster.by_peer:
            log.info("node joined", node=join.node_id)
            self._awaits_first_node, self._node_lanes = False, join.lanes
        return super()._on_join(peer, join, now)

    def _dismiss(self, member: Member, now: float) -> Replies:
        log.info("node left", node=member.node_id)
        self._forget_acts()  # the radio has them already, so its place is free at once
        return super()._dismiss(member, now)

    def _forget_acts(self) -> None:
        self._acts.clear()
        self._later_acts.clear()
        self._answered.clear()

    def _feed_back(self, report: Report) -> Replies:
        act = self._act_in(self.slot)
        if act is not None and self._is_too_long(act):
            report = Report(Result.NO_ACK, slot=report.slot)
        if report.result is Result.MISSED:
            self._acts.clear()  # it came too late for the radio, and did not count
        has_node = bool(self.roster.present) and self.slot >= self._node_from
        if self._record is not None and self.slot >= 0:
            number = self.slot if report.slot is None else report.slot
            self._record.add(number, report.result if has_node else None, self._act_in(self.slot))
        replies: list[Reply] = []
        if has_node:
            if act is not None:
                self._answered.append(self.slot)
            self._count(report.result, had_frame=act is not None and act.frame is not None)
            replies = self._close_slot(Feedback(self.slot, report.result, report.frame), {})
        else:
            self._acts.clear()
            self.slot += 1
        self._unacted = max(self._unacted, self.slot)
        if self.slot in self._later_acts:
            self._acts = dict.fromkeys(self.roster.present, self._later_acts.pop(self.slot))
        return [*replies, *self.end()] if self.results.total() == self._slots else replies

    def _count(self, result: Result, had_frame: bool) -> None:
        delivered = had_frame and result is Result.ACK
        self.results[result] += 1
        self.delivered += delivered
        if self._slots is not None and self.results.total() > self._slots // 2:
            self.second_half[result] += 1
            self.delivered_in_second_half += delivered
