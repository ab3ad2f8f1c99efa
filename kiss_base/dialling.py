"""A connection that can say why it is down, and that never gives up."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from kiss_base.errors import RefusedError
from kiss_base.keys import ClientKeys
from kiss_base.sockets import (
    TRANSPORT_LIMIT_BYTES,
    Socket,
    connect,
    has_message,
    is_ipv6,
    resolved,
    unconnected,
)

_NOBODY = "nothing answers there; is it running, and is the address right?"
_NO_ADDRESS = "its host name has no address"
_LOOK_UP_EVERY_S = 2.0
_CAUSES: dict[int, str | None] = {
    zmq.EVENT_HANDSHAKE_SUCCEEDED: None,
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "it hangs up; check the port, --key and --server-key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "the handshake fails; both sides need keys, or neither",
}
_WATCHED = sum(_CAUSES) | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED


class Dialler:
    """Call `check` a few times a second: ZeroMQ stalls if its events are left unread."""

    def __init__(self, endpoint: str, socket: Socket, events: Socket) -> None:
        self.endpoint = endpoint
        self.socket = socket
        self.trouble: str | None = _NOBODY  # None while connected
        self._events = events
        self._next_look_up = 0.0

    def check(self) -> None:
        while has_message(self._events):
            event = recv_monitor_message(self._events)["event"]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise RefusedError(f"{self.endpoint} refused this key: it is not on the allow-list")
            if event == zmq.EVENT_DISCONNECTED:
                self.trouble = self.trouble or _NOBODY
            else:
                self.trouble = _CAUSES[event]
        if self.trouble in (_NOBODY, _NO_ADDRESS) and time.monotonic() >= self._next_look_up:
            self._follow_name()

    def send(self, data: bytes) -> None:
        try:
            self.socket.send(data)
        except zmq.Again:
            # The queue is full of stale repeats, or ZeroMQ has met a protocol error, after which
            # it does not reconnect. The caller repeats itself.
            self._reconnect()

    def _follow_name(self) -> None:
        """ZeroMQ looks for one kind of address, and a name may get its address after we start."""
        address = resolved(self.endpoint)
        self._next_look_up = time.monotonic() + _LOOK_UP_EVERY_S
        self.trouble = _NOBODY if address else _NO_ADDRESS
        if address and is_ipv6(address) != bool(self.socket.get(zmq.IPV6)):
            self.socket.setsockopt(zmq.IPV6, is_ipv6(address))
            self._reconnect()

    def _reconnect(self) -> None:
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self.endpoint)
        connect(self.socket, self.endpoint)


@contextmanager
def dialled(
    endpoint: str, keys: ClientKeys | None = None, limit_bytes: int = TRANSPORT_LIMIT_BYTES
) -> Iterator[Dialler]:
    with unconnected(endpoint, zmq.DEALER, keys) as socket:
        socket.setsockopt(zmq.MAXMSGSIZE, limit_bytes)
        events = socket.get_monitor_socket(_WATCHED)
        try:
            connect(socket, endpoint)
            yield Dialler(endpoint, socket, events)
        finally:
            socket.disable_monitor()
            events.close(linger=0)
