"""The ROUTER socket at which nodes reach their channel, be that the emulator or a bridge."""

from collections.abc import Hashable
from time import monotonic

import zmq

from kiss_base.authenticator import allow_list_of, key_of
from kiss_base.logs import log
from kiss_base.sockets import Socket, direct_send, discard_extra_parts
from slot_protocol import (
    Leave,
    NodeMessage,
    ProtocolError,
    Reason,
    Refused,
    decode_from_node,
    encode,
)
from slot_protocol.channel_side import ChannelSide, Replies

_REVOKED = Refused(Reason.WRONG_KEY)  # a new reason would mean nothing to release 0.1.0


class NodePort:
    def __init__(self, channel: ChannelSide, socket: Socket) -> None:
        self._channel = channel
        self._socket = socket
        self._receive_part = socket.recv  # a socket is slow to find its attributes
        self._send_part = direct_send(socket)
        self._allowed = allow_list_of(socket)
        self._owners: dict[bytes, str] = {}  # by key, as the allow-list last had them
        self._keys: dict[Hashable, bytes] = {}  # of the members, by peer

    def serve_one(self, flags: int = 0) -> float:
        """Answer one message. Returns when it was read, or 0 if none came."""
        try:
            peer = self._receive_part(flags)
        except zmq.Again:
            return 0.0
        # A Frame says whether more parts follow, at half the cost of asking the socket.
        part, now = self._receive_part(copy=False), monotonic()
        try:
            if part.more:
                discard_extra_parts(self._socket)
                raise ProtocolError("malformed", "more than one part")
            message = decode_from_node(part.bytes)
        except ProtocolError as error:
            replies = self._channel.reject(peer, error, now)
        else:
            if self._allowed is None:
                replies = self._channel.receive(peer, message, now)
            else:
                replies = self._receive_signed(key_of(part), peer, message, now)
        if replies:
            self.send(replies)
        return now

    def _receive_signed(self, key: bytes, peer: bytes, message: NodeMessage, now: float) -> Replies:
        assert self._allowed is not None
        owner = self._allowed.honoured.get(key)
        if owner is None:
            return [(peer, _REVOKED)]
        replies = self._channel.receive_signed(owner, peer, message, now)
        members = self._channel.roster.by_peer
        if self._keys.get(peer) != key and peer in members and members[peer].node_id == owner:
            self._keys = {each: key if each == peer else self._keys[each] for each in members}
        return replies

    def send(self, replies: Replies) -> None:
        """Call it at every tick, as it also dismisses the nodes whose keys have been revoked."""
        self._send(replies)
        if self._allowed is not None and self._allowed.honoured is not self._owners:
            self._owners = self._allowed.honoured
            self._dismiss_revoked()

    def _dismiss_revoked(self) -> None:
        """A node that only listened would otherwise hear the channel until its eviction."""
        for peer, member in list(self._channel.roster.by_peer.items()):
            if self._owners.get(self._keys[peer]) != member.node_id:
                log.warning("key revoked", node=member.node_id)
                self._send([(peer, _REVOKED), *self._channel.receive(peer, Leave(), monotonic())])

    def _send(self, replies: Replies) -> None:
        # Most listeners share one Feedback. A ROUTER drops what it cannot send, and never blocks.
        encoded, data = None, b""
        for peer, message in replies:
            if message is not encoded:
                encoded, data = message, encode(message)
            self._send_part(peer, zmq.SNDMORE)
            self._send_part(data)
