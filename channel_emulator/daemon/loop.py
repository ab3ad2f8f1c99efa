"""The ZeroMQ shell around the channel."""

import time
from collections.abc import Callable
from time import monotonic

import zmq

from channel_emulator.channel import Channel
from kiss_base.node_port import NodePort
from kiss_base.sockets import TICK_S, Socket
from kiss_base.stop import Stop

# ZeroMQ reads its connections in turn, and looks for newly active ones every 100 messages. So
# this many reads, and two a node, get every action past a flood.
_READS_TO_BE_FAIR = 128


class ChannelDaemon:
    def __init__(self, channel: Channel, socket: Socket) -> None:
        self._channel = channel
        self._port = NodePort(channel, socket)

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
            self._port.send(channel.tick(now))
            if now >= next_tick:
                next_tick = now + TICK_S
                stop.check_parent()
                on_tick(now)

    def _serve_until(self, end: float, stop: Stop) -> None:
        channel, port = self._channel, self._port
        # The join that starts the run may start a real-time clock.
        started = channel.started
        # A stop counts at once: the nodes may have had the same signal, and be about to leave.
        while 0 < port.serve_one() < end and started and not (channel.finished or stop.requested):
            pass

    def _sit_out_slot(self, deadline: float) -> None:
        """Nothing is answered before the boundary, so sleep instead of waking for each action."""
        end = min(deadline, monotonic() + TICK_S)
        while 0 < self._port.serve_one(zmq.NOBLOCK) < end:  # a backlog of late actions, or a flood
            pass
        time.sleep(max(end - monotonic(), 0))
        for _ in range(_READS_TO_BE_FAIR + 2 * len(self._channel.roster.by_peer)):
            if not self._port.serve_one(zmq.NOBLOCK):
                break
