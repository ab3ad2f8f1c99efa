"""A bridge's side of the slot protocol, without I/O: one node, and one radio's reports."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kiss_base.logs import DropCounter, log
from radio_bridge.driver import Report
from slot_protocol import (
    SIGN_OF_LIFE_S,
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


class Reply(NamedTuple):
    """A message for the node. A peer is whatever the caller uses to tell connections apart."""

    peer: Hashable
    message: ChannelMessage


class Action(NamedTuple):
    """What the radio is to do in the open slot."""

    transmit: bool
    frame: bytes | None = None


Output = Reply | Action


@dataclass
class _Node:
    peer: Hashable
    join: Join
    last_heard: float
    welcomed: bool = False
    feedback: Feedback | None = None


class Bridge:
    """Serves one node at a time, for `slots` slots in all if that is given.

    While it has no node it senses, so that a channel in lockstep goes on for the others. Only the
    first slot waits for a node to come.
    """

    def __init__(self, timeout_s: float, slots: int | None = None) -> None:
        self.finished = False
        self.results: Counter[Result] = Counter()
        self.second_half: Counter[Result] = Counter()
        # An empty transmission is acknowledged too, and delivers nothing.
        self.delivered = 0
        self.delivered_in_second_half = 0
        self.drops = DropCounter()
        self._refusals = Refusals()
        self._timeout_s = timeout_s
        self._slots = slots
        self._slot: int | None = None  # the open slot
        self._slot_us = 0
        self._max_frame_bytes = 0
        self._opened_at = 0.0
        self._last_tick: float | None = None
        self._excused_to = 0.0  # silence before this is not held against the node
        self._acted = False
        self._sent_frame = False
        self._frame_was_too_long = False
        self._awaiting_first_node = True
        self._node: _Node | None = None
        # A second node that wants the place, and since when.
        self._rival: tuple[Join, float] | None = None

    def receive(self, peer: Hashable, message: NodeMessage, now: float) -> list[Output]:
        if self.finished:
            return []
        if type(message) is Join:
            return self._on_join(peer, message, now)
        node = self._node
        if node is None or node.peer != peer:
            return [Reply(peer, Refused(Reason.NOT_JOINED))] if type(message) is Act else []
        node.last_heard = now
        if type(message) is Act:
            return self._on_act(node, message, now)
        log.info("node left", node=node.join.node_id)
        return self._dismiss()

    def reject(self, peer: Hashable, error: ProtocolError, now: float) -> list[Output]:
        """A message that could not be read."""
        self.drops.add(error.kind, now, detail=str(error))
        joined = self._node is not None and self._node.peer == peer
        refusal = self._refusals.answer(peer, error, now, joined=joined)
        return [] if refusal is None else [Reply(peer, refusal)]

    def report(
        self, reports: Sequence[Report], slot_us: int, max_frame_bytes: int, now: float
    ) -> list[Output]:
        """Take what one poll of the radio gave, which is at least one report."""
        self._slot_us, self._max_frame_bytes, self._opened_at = slot_us, max_frame_bytes, now
        outputs: list[Output] = []
        for report in reports:
            if self._slot is not None and self._node and self._node.welcomed and not self.finished:
                outputs += self._feed_back(self._node, self._slot, report)
            self._slot = 0 if self._slot is None else self._slot + 1
            self._acted = self._sent_frame = self._frame_was_too_long = False
        return outputs + self._fill_open_slot()

    def tick(self, now: float) -> list[Output]:
        """Stop waiting for a node that is silent, or that has never come."""
        # If the bridge itself stood still, the silence was not the node's.
        if self._last_tick is not None and now - self._last_tick > self._timeout_s / 2:
            self._excused_to = now
        self._last_tick = now
        if now - self._excused_to <= self._timeout_s:
            return []
        node = self._node
        held_up = (
            self._slot is not None
            and not (self._acted or self._slot_us)
            and now - self._opened_at > self._timeout_s
        )
        if node is not None and (held_up or now - node.last_heard > self._timeout_s):
            log.warning("node evicted", node=node.join.node_id, slot=self._slot)
            return self._dismiss()
        return self._dismiss() if held_up else []

    def _on_join(self, peer: Hashable, join: Join, now: float) -> list[Output]:
        node = self._node
        if node is None:
            log.info("node joined", node=join.node_id)
            self._node, self._rival, self._opened_at = _Node(peer, join, now), None, now
            self._awaiting_first_node = False
            return self._fill_open_slot()
        if node.join != join:
            return self._on_rival(node, peer, join, now)
        node.peer, node.last_heard = peer, now
        if self._slot is None or not node.welcomed:
            return []
        again: list[Output] = [Reply(peer, node.feedback)] if node.feedback else []
        return [*again, Reply(peer, Welcome(self._slot, self._slot_us))]

    def _on_rival(self, node: _Node, peer: Hashable, join: Join, now: float) -> list[Output]:
        """It may be the node restarted, so it is refused only once the holder shows life."""
        if self._rival is None or self._rival[0] != join:
            self._rival = (join, now)
        if node.last_heard < self._rival[1] + SIGN_OF_LIFE_S:
            return []
        reason = Reason.ID_IN_USE if join.node_id == node.join.node_id else Reason.NOT_ADMITTED
        self.drops.add(reason.value, now, node=join.node_id, detail="a bridge serves one node")
        return [Reply(peer, Refused(reason))]

    def _on_act(self, node: _Node, act: Act, now: float) -> list[Output]:
        if self._slot is None or not node.welcomed:
            return [Reply(node.peer, Refused(Reason.NOT_JOINED))]
        if act.slot != self._slot or self._acted:
            last = node.feedback
            if last is not None and last.slot == act.slot and last.result is not Result.MISSED:
                self.drops.add("repeated", now)
                return [Reply(node.peer, last)]
            ahead = act.slot - self._slot
            self.drops.add("early" if ahead > 0 else "late" if ahead else "repeated", now)
            return []
        self._acted = True
        if len(act.frame or b"") > self._max_frame_bytes:
            self._frame_was_too_long = True
            detail = (
                f"a frame of {len(act.frame or b'')} bytes was not sent, as a slot holds "
                f"{self._max_frame_bytes}; shorten frames, or raise bridge.frame_bytes at the "
                "access point"
            )
            self.drops.add("frame_too_long", now, detail=detail)
            return [Action(transmit=False)]
        self._sent_frame = act.frame is not None
        return [Action(act.transmit, act.frame)]

    def _feed_back(self, node: _Node, slot: int, report: Report) -> list[Output]:
        if self._frame_was_too_long:
            report = Report(Result.NO_ACK)
        node.feedback = Feedback(slot, report.result, report.frame)
        self.results[report.result] += 1
        delivered = self._sent_frame and report.result is Result.ACK
        self.delivered += delivered
        served = self.results.total()
        if self._slots is not None and served > self._slots // 2:
            self.second_half[report.result] += 1
            self.delivered_in_second_half += delivered
        self.finished = served == self._slots
        return [Reply(node.peer, node.feedback), *(self.end() if self.finished else ())]

    def end(self) -> list[Output]:
        """End the node's run."""
        self.finished = True
        return [Reply(self._node.peer, End())] if self._node else []

    def _dismiss(self) -> list[Output]:
        self._node, self._awaiting_first_node = None, False
        return self._fill_open_slot()

    def _fill_open_slot(self) -> list[Output]:
        """Give the open slot to a node that awaits its welcome, or sense it if there is no node."""
        node = self._node
        if self._slot is None or self._acted or self.finished:
            return []
        if node is None and not self._awaiting_first_node:
            self._acted = True
            return [Action(transmit=False)]
        if node is None or node.welcomed:
            return []
        node.welcomed = True
        return [Reply(node.peer, Welcome(self._slot, self._slot_us))]
