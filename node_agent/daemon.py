"""The ZeroMQ shell around one node."""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import zmq

from kiss_base.logs import log
from kiss_base.sockets import TICK_S, Socket, discard_extra_parts
from kiss_base.stop import Stop
from node_agent.checkpoint import save_checkpoint
from node_agent.daemon_settings import AgentSettings
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Leave, NodeMessage, ProtocolError, decode_from_channel, encode

_FIRST_COMPLAINT_S = 2.0
_COMPLAIN_EVERY_S = 30.0
# Real-time learning stops this far into a slot, to be listening when feedback comes.
_LEARNING_SHARE = 0.7
_MOST_OWED_UPDATES = 64


class AgentDaemon:
    """Runs a station until its channel ends the run or a stop is requested.

    Each of `each_turn` is called after every message, and ten times a second when none comes.
    """

    def __init__(
        self,
        station: Station,
        socket: Socket,
        settings: AgentSettings,
        checkpoint: Path | None,
        each_turn: Sequence[Callable[[], None]] = (),
    ) -> None:
        self.node = Node(station, secrets.randbits(63))
        self._socket = socket
        self._settings = settings
        self._checkpoint = checkpoint
        self._each_turn = each_turn
        self._next_save = time.monotonic() + settings.checkpoint_s
        self._next_complaint = 0.0
        self._was_joined = False
        self._update_s = 0.0

    def run(self, stop: Stop) -> None:
        node, socket = self.node, self._socket
        next_tick = 0.0
        self._send(node.start(time.monotonic()))
        while not (node.finished or stop.requested):
            try:
                data = socket.recv()
            except zmq.Again:
                now = time.monotonic()
            else:
                now = time.monotonic()
                self._answer(data, now)
            for chore in self._each_turn:
                chore()
            if now >= next_tick:
                next_tick = now + TICK_S
                stop.check_parent()
                self._tick(now)
        if not node.finished:
            self._send(Leave())
        self._save()

    def _answer(self, data: bytes, now: float) -> None:
        node = self.node
        try:
            if discard_extra_parts(self._socket):
                raise ProtocolError("malformed", "more than one part")
            message = decode_from_channel(data)
        except ProtocolError as error:
            node.drops.add(error.kind, now, detail=str(error))
            return
        reply = node.receive(message, now)
        if reply is not None:
            self._send(reply)
        if node.slot_s:
            self._learn_until(now + _LEARNING_SHARE * node.slot_s)

    def _learn_until(self, deadline: float) -> None:
        station = self.node.station
        while station.policy.owed_updates and not self._socket.poll(0):
            started = time.monotonic()
            if started + self._update_s > deadline:
                self._update_s *= 0.99  # so that one slow update does not end learning for good
                break
            station.train(1)
            self._update_s += 0.2 * (time.monotonic() - started - self._update_s)
        if station.policy.owed_updates > _MOST_OWED_UPDATES:
            station.skip_updates(station.policy.owed_updates - _MOST_OWED_UPDATES)

    def _tick(self, now: float) -> None:
        node = self.node
        repeat = node.tick(now)
        if repeat is not None:
            self._send(repeat)
        if node.joined and not self._was_joined:
            log.info("joined", slot_ms=node.slot_s * 1000 or None)
        self._was_joined = node.joined
        if now - node.last_heard >= _FIRST_COMPLAINT_S and now >= self._next_complaint:
            self._next_complaint = now + _COMPLAIN_EVERY_S
            log.info(
                "waiting for feedback" if node.joined else "waiting for the channel to admit us",
                endpoint=self._socket.getsockopt_string(zmq.LAST_ENDPOINT),
                seconds=round(now - node.last_heard),
            )
        if now >= self._next_save:
            self._next_save = now + self._settings.checkpoint_s
            self._save()

    def _send(self, message: NodeMessage) -> None:
        # A full queue means the channel is away, and the node repeats itself when it is back.
        with suppress(zmq.Again):
            self._socket.send(encode(message))

    def _save(self) -> None:
        if self._checkpoint is not None:
            save_checkpoint(self.node.station, self._checkpoint)
