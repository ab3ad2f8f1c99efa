"""The ZeroMQ shell around a node, or around one for each lane of its channel."""

import secrets
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TYPE_CHECKING

import zmq

from kiss_base.dialling import Dialler
from kiss_base.logs import log
from kiss_base.realtime import avoid_pauses
from kiss_base.sockets import TICK_S, direct_send, has_message
from kiss_base.stop import Stop
from node_agent.application.link import Link
from node_agent.daemon.tap import Tap, TappedNode
from node_agent.daemon.training_budget import TrainingBudget
from node_agent.lanes.interleaver import Interleaver
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Leave, ProtocolError, decode_from_channel, encode
from slot_protocol.messages import MAX_LANES

if TYPE_CHECKING:  # dpkt is loaded only for a capture
    from kiss_base.capture.writer import Capture

_SILENCE_S = 2.0
_COMPLAIN_EVERY_S = 30.0
_NO_FEEDBACK = "connected; the channel, the link or, in lockstep, another node has stalled"
_NO_WELCOME = "connected; it awaits more nodes, or a silent node with this id is not yet evicted"


class AgentDaemon:
    """Runs a station until its channel ends the run or a stop is requested."""

    def __init__(
        self,
        station: Station,
        dialler: Dialler,
        capture: "Capture | None",
        link: Link | None,
        open_lane: Callable[[int], Station],
    ) -> None:
        self._dialler = dialler
        self._tap = Tap(capture) if capture else None
        self._session = secrets.randbits(63)
        self._budgets: list[TrainingBudget] = []
        self._next_complaint = 0.0
        self._asks_size = link is not None and link.follows_channel
        self.node = self._node_for(station)  # the first lane's, which joins for all
        self.lanes = Interleaver(self.node, lambda lane: self._node_for(open_lane(lane)), link)

    def _node_for(self, station: Station) -> Node:
        socket, own = self._dialler.socket, (station, self._session, MAX_LANES)
        self._budgets.append(TrainingBudget(station, monotonic, lambda: has_message(socket)))
        if self._tap is None:
            return Node(*own, self._asks_size)
        return TappedNode(*own, self._tap, self._asks_size)

    def run(
        self,
        stop: Stop,
        each_turn: Sequence[Callable[[], None]] = (),
        each_tick: Sequence[Callable[[float], None]] = (),
    ) -> None:
        """`each_tick` runs ten times a second; `each_turn` also after every message."""
        node, dialler = self.node, self._dialler
        dialler.send(encode(node.start(monotonic())))
        try:
            while not (node.finished or stop.requested):
                now = self._answer_until(monotonic() + TICK_S, each_turn)
                stop.check_parent()
                self._tick(now)
                for chore in each_tick:
                    chore(now)
        finally:
            if not node.finished:  # so that the others need not wait for an eviction
                dialler.send(encode(Leave()))

    def _answer_until(self, end: float, each_turn: Sequence[Callable[[], None]]) -> float:
        """Between slots this process's caches go cold, so each call in this loop counts."""
        node, lanes, socket = self.node, self.lanes, self._dialler.socket
        receive, send = socket.recv, direct_send(socket)
        now = 0.0
        while now < end and not node.finished:
            try:
                message = decode_from_channel(receive())
                now = monotonic()
                joined, slot_s = node.joined, node.slot_s
                for reply in lanes.receive(message, now, slot_s > 0 and has_message(socket)):
                    send(encode(reply))
            except zmq.Again:  # nothing came, or the channel is away and will get a repeat
                now, joined, slot_s = monotonic(), node.joined, 0.0
            except ProtocolError as error:
                now = monotonic()
                node.drops.add(error.kind, now, detail=str(error))
                continue
            for chore in each_turn:
                chore()
            if joined is not node.joined:
                self._note_change()
            elif slot_s:
                self._budgets[lanes.latest].learn(now, slot_s)
        return now

    def _note_change(self) -> None:
        if not self.node.joined:
            log.warning("rejoining", cause="the channel restarted, evicted us or lost our link")
            return
        log.info("joined", slot_ms=self.node.slot_s * 1000 or None)
        if self.lanes.count > 1:
            log.info("following the lanes", lanes=self.lanes.count, nodes=self.lanes.in_use)
        self._next_complaint = 0.0
        if self.node.slot_s:
            avoid_pauses()

    def is_in_touch(self, now: float) -> bool:
        return self.node.joined and now - self.lanes.last_heard < self._longest_silence_s

    @property
    def _longest_silence_s(self) -> float:
        """A channel may give the feedback of all its lanes at once, and a round of them late."""
        return _SILENCE_S + (2 * self.lanes.count - 1) * self.node.slot_s

    def _tick(self, now: float) -> None:
        node, dialler = self.node, self._dialler
        for repeat in self.lanes.tick(now):
            dialler.send(encode(repeat))
        dialler.check()
        if self._tap is not None:
            self._tap.capture.flush()
        silence = now - self.lanes.last_heard
        overdue = silence >= self._longest_silence_s
        # After a pause of this process, the answer may be there unread.
        if overdue and now >= self._next_complaint and not dialler.socket.poll(100):
            self._next_complaint = now + _COMPLAIN_EVERY_S
            log.info(
                "waiting for feedback" if node.joined else "waiting for the channel to admit us",
                endpoint=dialler.endpoint,
                seconds=round(silence),
                cause=dialler.trouble or (_NO_FEEDBACK if node.joined else _NO_WELCOME),
            )
