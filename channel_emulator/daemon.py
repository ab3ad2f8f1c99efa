"""The ZeroMQ shell around the channel."""

import time
from collections.abc import Callable

import zmq

from channel_emulator.channel import Channel, Replies
from channel_emulator.settings import MAX_NODES
from kiss_base.sockets import TICK_S, Socket, discard_extra_parts
from kiss_base.stop import Stop
from slot_protocol import ProtocolError, Reason, Refused, decode_from_node, encode

_MORE = int(zmq.SNDMORE)
_NOBLOCK = int(zmq.NOBLOCK)
# A flood must not hold up the real-time clock.
_MOST_READS_A_SLOT = 4 * MAX_NODES


def serve(channel: Channel, socket: Socket, stop: Stop, on_tick: Callable[[float], None]) -> None:
    """Run until the last slot or a stop. A stop does not end the nodes: they wait for a restart."""
    next_tick = 0.0
    while not (channel.finished or stop.requested):
        deadline = channel.deadline
        if deadline is None:
            _serve_one(channel, socket, 0)
        else:
            # Nothing is answered before the boundary, so sleep through the slot.
            time.sleep(min(max(deadline - time.monotonic(), 0), TICK_S))
            for _ in range(_MOST_READS_A_SLOT):
                if not _serve_one(channel, socket, _NOBLOCK):
                    break
        now = time.monotonic()
        if deadline is not None or now >= next_tick:
            _send(socket, channel.tick(now))
        if now >= next_tick:
            next_tick = now + TICK_S
            stop.check_parent()
            on_tick(now)


def _serve_one(channel: Channel, socket: Socket, flags: int) -> bool:
    try:
        peer = socket.recv(flags)
    except zmq.Again:
        return False
    data = socket.recv()
    now = time.monotonic()
    try:
        if discard_extra_parts(socket):
            raise ProtocolError("malformed", "more than one part")
        message = decode_from_node(data)
    except ProtocolError as error:
        channel.drops.add(error.kind, now, detail=str(error))
        if error.kind == "wrong_version":
            _send(socket, [(peer, Refused(Reason.WRONG_VERSION))])
        return True
    replies = channel.receive(peer, message, now)
    if replies:
        _send(socket, replies)
    return True


def _send(socket: Socket, replies: Replies) -> None:
    # Most listeners share one Feedback object. A ROUTER drops what it cannot send, never blocks.
    encoded, data = None, b""
    for peer, message in replies:
        if message is not encoded:
            encoded, data = message, encode(message)
        socket.send(peer, _MORE)
        socket.send(data)
