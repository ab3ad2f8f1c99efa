"""The ZeroMQ shell around the channel."""

import time
from collections.abc import Callable
from time import monotonic

import zmq

from channel_emulator.channel import Channel, Replies
from kiss_base.sockets import TICK_S, Socket, direct_send, discard_extra_parts
from kiss_base.stop import Stop
from slot_protocol import NodeMessage, ProtocolError, decode_from_node, encode

_MORE = int(zmq.SNDMORE)
_NOBLOCK = int(zmq.NOBLOCK)
# ZeroMQ reads its connections in turn, and looks for newly active ones every 100 messages. So
# this many reads, and two a node, get every action past a flood.
_READS_TO_BE_FAIR = 128
_MOST_REMEMBERED = 16


class ChannelDaemon:
    def __init__(self, channel: Channel, socket: Socket) -> None:
        self._channel = channel
        self._socket = socket
        self._receive = socket.recv
        self._send_part = direct_send(socket)
        self._decoded: dict[bytes, NodeMessage] = {}
        self._keyed = bool(socket.get(zmq.CURVE_SERVER))

    def run(self, stop: Stop, on_tick: Callable[[float], None]) -> None:
        """Until the last slot or a stop. A stop does not end the nodes: they await a restart."""
        channel = self._channel
        next_tick = 0.0
        while not (channel.finished or stop.requested):
            if channel.deadline is None:
                self._serve_until(next_tick, stop)
            else:
                self._sit_out_slot(channel.deadline)
            now = monotonic()
            self._send(channel.tick(now))
            if now >= next_tick:
                next_tick = now + TICK_S
                stop.check_parent()
                on_tick(now)

    def _serve_until(self, end: float, stop: Stop) -> None:
        channel, serve_one = self._channel, self._serve_one
        # The join that starts the run may start a real-time clock.
        started = channel.started
        # A stop counts at once: the nodes may have had the same signal, and be about to leave.
        while 0 < serve_one(0) < end and started and not (channel.finished or stop.requested):
            pass

    def _sit_out_slot(self, deadline: float) -> None:
        """Nothing is answered before the boundary, so sleep instead of waking for each action."""
        end = min(deadline, monotonic() + TICK_S)
        while 0 < self._serve_one(_NOBLOCK) < end:  # a backlog of late actions, or a flood
            pass
        time.sleep(max(end - monotonic(), 0))
        for _ in range(_READS_TO_BE_FAIR + 2 * len(self._channel.roster.by_peer)):
            if not self._serve_one(_NOBLOCK):
                break

    def _serve_one(self, flags: int) -> float:
        """When a message was read, or 0 if none came."""
        try:
            peer = self._receive(flags)
        except zmq.Again:
            return 0.0
        channel = self._channel
        owner = None
        if self._keyed:
            frame = self._socket.recv(copy=False)
            data, owner = frame.bytes, str(frame.get("User-Id"))
        else:
            data = self._receive()
        now = monotonic()
        try:
            if discard_extra_parts(self._socket):
                raise ProtocolError("malformed", "more than one part")
            message = self._decoded.get(data) or self._decode(data)
        except ProtocolError as error:
            self._send(channel.reject(peer, error, now))
            return now
        if owner is None:
            replies = channel.receive(peer, message, now)
        else:
            replies = channel.receive_signed(owner, peer, message, now)
        if replies:
            self._send(replies)
        return now

    def _decode(self, data: bytes) -> NodeMessage:
        """In any slot, most of the nodes that sense send the very same bytes."""
        if len(self._decoded) >= _MOST_REMEMBERED:
            self._decoded.clear()
        message = self._decoded[data] = decode_from_node(data)
        return message

    def _send(self, replies: Replies) -> None:
        # Most listeners share one Feedback. A ROUTER drops what it cannot send, and never blocks.
        send, encoded, data = self._send_part, None, b""
        for peer, message in replies:
            if message is not encoded:
                encoded, data = message, encode(message)
            send(peer, _MORE)
            send(data)
