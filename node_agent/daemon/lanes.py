"""An agent's daemon that can also follow interleaved slots."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING

import zmq

from kiss_base.dialling import Dialler
from kiss_base.logs import log
from kiss_base.sockets import has_message
from node_agent.application.link import Link
from node_agent.daemon.loop import AgentDaemon
from node_agent.daemon.tap import OrderedCapture, TappedNode
from node_agent.daemon.training_budget import TrainingBudget
from node_agent.lanes.interleaver import Interleaver
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import (
    Act,
    ChannelMessage,
    Feedback,
    ProtocolError,
    Welcome,
    decode_from_channel,
    encode,
)
from slot_protocol.messages import MAX_LANES

if TYPE_CHECKING:  # dpkt is loaded only for a capture
    from kiss_base.capture.writer import Capture


class _InterleavedError(Exception):
    """Carries the first welcome that has lanes out of the loop for a single one."""


class _OfferingNode(Node):
    def offer_lanes(self) -> None:
        self._join = replace(self._join, lanes=MAX_LANES)

    def _on_welcome(self, welcome: Welcome, now: float) -> Act | None:
        if welcome.lanes > 1:
            raise _InterleavedError(welcome)
        return super()._on_welcome(welcome, now)


class _TappedOfferingNode(_OfferingNode, TappedNode):
    pass


class LanesDaemon(AgentDaemon):
    """Until a channel has lanes it is an `AgentDaemon`, and no slower. `node` is the first lane."""

    def __init__(
        self,
        station: Station,
        dialler: Dialler,
        capture: "Capture | None",
        link: Link | None,
        open_station: Callable[[int], Station],
    ) -> None:
        super().__init__(station, dialler, capture)
        self._session = secrets.randbits(63)
        self._tap = OrderedCapture(capture) if capture else None
        self._open_station = open_station
        self._budgets: list[TrainingBudget] = []
        self.node = first = self._node_for(station)
        first.offer_lanes()
        self.lanes = Interleaver(first, self._open_node, link)

    def _node_for(self, station: Station) -> _OfferingNode:
        socket = self._dialler.socket
        self._budgets.append(TrainingBudget(station, monotonic, lambda: has_message(socket)))
        if self._tap is None:
            return _OfferingNode(station, self._session)
        return _TappedOfferingNode(station, self._session, self._tap)

    def _open_node(self, lane: int) -> Node:
        return self._node_for(self._open_station(lane))

    def _answer_until(self, end: float, each_turn: Sequence[Callable[[], None]]) -> float:
        if len(self.lanes.nodes) == 1:
            try:
                return super()._answer_until(end, each_turn)
            except _InterleavedError as error:
                self._answer(error.args[0], each_turn)
        while (now := monotonic()) < end and not self.node.finished:
            try:
                self._answer(decode_from_channel(self._dialler.socket.recv()), each_turn)
            except zmq.Again:
                for chore in each_turn:
                    chore()
            except ProtocolError as error:
                self.node.drops.add(error.kind, now, detail=str(error))
        return now

    def _answer(self, message: ChannelMessage, each_turn: Sequence[Callable[[], None]]) -> None:
        node, lanes, now = self.node, self.lanes, monotonic()
        joined = node.joined
        if self._tap is not None and type(message) is Feedback:
            self._tap.slot = message.slot
        for reply in lanes.receive(message, now):
            self._dialler.send(encode(reply))
        node.last_heard = now
        for chore in each_turn:
            chore()
        if joined is not node.joined:
            self._note_change()
            if node.joined:
                log.info("following the lanes", lanes=lanes.count)
        elif node.slot_s and type(message) is Feedback:
            self._budgets[message.slot % lanes.count].learn(now, node.slot_s)

    def _tick(self, now: float) -> None:
        # First, so that no repeat is left for the base, which would number it by the lane.
        for repeat in self.lanes.tick(now):
            self._dialler.send(encode(repeat))
        super()._tick(now)
