"""A channel for one node, whose slots are those of a radio. There is no I/O here."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from kiss_base.logs import DropCounter, log
from radio_bridge.driver import Report
from radio_bridge.record import RecordWriter
from slot_protocol import Act, Feedback, Join, Result
from slot_protocol.channel_side import ChannelSide, Replies, Reply
from slot_protocol.roster import Member, Roster


class Bridge(ChannelSide):
    """Serves one node at a time, for `slots` slots in all if that is given.

    Each slot's action goes to `to_radio`. While the bridge has no node it senses, so that a
    channel in lockstep goes on for the others. Only the first slot waits for a node to come.
    No node is welcomed before slot `join`, and slot 0 follows `lead_in` slots of sensing.
    """

    def __init__(
        self,
        to_radio: Callable[[Act], None],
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
        self._started = False  # whether the radio has opened a slot
        self._radio_has_act = False
        self._awaits_first_node = True

    def report(
        self, reports: Sequence[Report], slot_us: int, max_frame_bytes: int, now: float
    ) -> Replies:
        """Take what one poll of the radio gave, which is at least one report."""
        self.slot_us, self._max_frame_bytes = slot_us, max_frame_bytes
        replies: list[Reply] = []
        for report in reports:
            if self._started and not self.finished:
                replies += self._feed_back(report)
            self._started = True
        self._radio_has_act, self._opened_at = False, now
        return [*replies, *self._advance(now)]

    def tick(self, now: float) -> Replies:
        """Stop waiting for a node that is silent, or that has never come."""
        if self._record is not None:
            self._record.flush()
        if silent := self._silent_members(now):
            log.warning("node evicted", node=silent[0].node_id, slot=self.slot)
            return self._dismiss(silent[0], now)
        if self._started and self._is_overdue(now):
            self._awaits_first_node = False
        return self._advance(now)

    @property
    def _act(self) -> Act | None:
        """The node's action in the open slot."""
        return next(iter(self._acts.values()), None)

    def _advance(self, now: float) -> Replies:
        """Give the radio the node's action, or welcome a node, or sense for lack of one."""
        if not self._started or self._radio_has_act or self.finished:
            return ()
        if self.roster.waiting and self.slot >= self._join:
            return self._open_slot(now)
        if self._act is not None:
            self._carry_out(self._as_sent(self._act, now))
        elif not (self.roster.present or self._awaits_first_node):
            self._carry_out(Act(self.slot, transmit=False))
        return ()

    def _carry_out(self, act: Act) -> None:
        self._radio_has_act = True
        self._to_radio(act)

    def _is_too_long(self, act: Act) -> bool:
        return len(act.frame or b"") > self._max_frame_bytes

    def _as_sent(self, act: Act, now: float) -> Act:
        if not self._is_too_long(act):
            return act
        detail = (
            f"a frame of {len(act.frame or b'')} bytes was not sent, as a slot holds "
            f"{self._max_frame_bytes}; shorten frames, or raise bridge.frame_bytes at the "
            "access point"
        )
        self.drops.add("frame_too_long", now, detail=detail)
        return replace(act, transmit=False, frame=None)

    def _on_join(self, peer: Hashable, join: Join, now: float) -> Replies:
        if not self.roster.by_peer:
            log.info("node joined", node=join.node_id)
            self._awaits_first_node = False
        return super()._on_join(peer, join, now)

    def _dismiss(self, member: Member, now: float) -> Replies:
        log.info("node left", node=member.node_id)
        self._acts.clear()  # the radio has its action already, so its place is free at once
        return super()._dismiss(member, now)

    def _feed_back(self, report: Report) -> Replies:
        act = self._act
        if act is not None and self._is_too_long(act):
            report = Report(Result.NO_ACK, slot=report.slot)
        if report.result is Result.MISSED:
            self._acts.clear()  # it came too late for the radio, and did not count
        if self.roster.present:
            self._count(report.result, had_frame=act is not None and act.frame is not None)
        if self._record is not None and self.slot >= 0:
            number = self.slot if report.slot is None else report.slot
            self._record.add(number, report.result if self.roster.present else None, self._act)
        replies = self._close_slot(Feedback(self.slot, report.result, report.frame), {})
        return [*replies, *self.end()] if self.results.total() == self._slots else replies

    def _count(self, result: Result, had_frame: bool) -> None:
        delivered = had_frame and result is Result.ACK
        self.results[result] += 1
        self.delivered += delivered
        if self._slots is not None and self.results.total() > self._slots // 2:
            self.second_half[result] += 1
            self.delivered_in_second_half += delivered
