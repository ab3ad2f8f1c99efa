"""The ROUTER socket at which nodes reach their channel, be that the emulator or a bridge."""

from time import monotonic

import zmq

from kiss_base.sockets import Socket, direct_send, discard_extra_parts
from slot_protocol import ProtocolError, decode_from_node, encode
from slot_protocol.channel_side import ChannelSide, Replies


class NodePort:
    def __init__(self, channel: ChannelSide, socket: Socket) -> None:
        self._channel = channel
        self._socket = socket
        self._send_part = direct_send(socket)
        self._keyed = bool(socket.get(zmq.CURVE_SERVER))

    def serve_one(self, flags: int = 0) -> float:
        """Answer one message. Returns when it was read, or 0 if none came."""
        channel, socket = self._channel, self._socket
        try:
            peer = socket.recv(flags)
        except zmq.Again:
            return 0.0
        if self._keyed:
            frame = socket.recv(copy=False)
            data, owner = frame.bytes, str(frame.get("User-Id"))
        else:
            data, owner = socket.recv(), None
        now = monotonic()
        try:
            if discard_extra_parts(socket):
                raise ProtocolError("malformed", "more than one part")
            message = decode_from_node(data)
        except ProtocolError as error:
            self.send(channel.reject(peer, error, now))
            return now
        if owner is None:
            self.send(channel.receive(peer, message, now))
        else:
            self.send(channel.receive_signed(owner, peer, message, now))
        return now

    def send(self, replies: Replies) -> None:
        # Most listeners share one Feedback. A ROUTER drops what it cannot send, and never blocks.
        encoded, data = None, b""
        for peer, message in replies:
            if message is not encoded:
                encoded, data = message, encode(message)
            self._send_part(peer, zmq.SNDMORE)
            self._send_part(data)
