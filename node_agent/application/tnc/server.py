"""The TCP side of the TNC. It never blocks, and holds a bounded amount for each client."""

import math
import selectors
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from kiss_base.errors import attempting
from kiss_base.listening import listening_address
from kiss_base.logs import DropCounter, log
from node_agent.application.packet import MAX_PACKET_BYTES
from node_agent.application.tnc.client import MAX_UNREAD_BYTES as MAX_UNREAD_BYTES
from node_agent.application.tnc.client import Client as Client
from node_agent.application.tnc.framing import Command, Request, encode

MAX_CLIENTS = 32
MAX_DEPARTED = 1024
# Past this for all clients together, each is read only as fast as its frames go out.
MAX_TOTAL_BACKLOG_BYTES = 2**24
_DECODES_A_TURN = 4  # so that busy clients cannot make the node miss its slot
_KERNEL_BUFFER_BYTES = 2**16
_ADVICE = {
    "too_long": f"a frame may have {MAX_PACKET_BYTES:,} bytes, so lower the client's MTU; in "
    "Reticulum, add fixed_mtu = 500 to the interface, on every host",
    "reset": "the connection broke, so the client's last frames may be lost; before it closes, a "
    "client should read what it was sent, or wait for its ACKMODE replies",
}


class Server:
    """In each turn: `read`, then `take` while there is room, then `write`."""

    def __init__(self, listener: socket.socket, drops: DropCounter) -> None:
        self._listener = listener
        self._drops = drops
        self._clients: deque[Client] = deque()  # the connected, the oldest first
        # Disconnected, with frames still to send. They share one turn, the oldest first.
        self._departed: deque[Client] = deque()
        # The connected and the first of the departed. The next to be served comes first.
        self._turns: deque[Client] = deque()
        self._selector = selectors.DefaultSelector()
        self._selector.register(listener, selectors.EVENT_READ)

    @property
    def connected(self) -> int:
        return sum(client.sends for client in self._clients)

    @property
    def has_request(self) -> bool:
        return any(client.requests for client in self._turns)

    def read(self) -> None:
        if ready := {key.fileobj for key, _ in self._selector.select(0)}:
            self._read([client for client in self._clients if client.connection in ready])
        if self._listener in ready:
            self._accept()
        undecoded = [client for client in self._turns if client.backlog and not client.requests]
        for client in undecoded[:_DECODES_A_TURN]:
            client.decode()
            if not client.requests:
                self._send_to_back(client)

    def take(self) -> tuple[Client, Request] | None:
        """The next request, from each client in turn."""
        client = next((client for client in self._turns if client.requests), None)
        if client is None:
            return None
        request = client.requests.popleft()
        self._send_to_back(client)
        return client, request

    def broadcast(self, data: bytes) -> None:
        frame = encode(Command.DATA, data)
        for client in self._clients:
            client.hear(frame)

    def write(self) -> None:
        now = time.monotonic()
        for client in list(self._clients):
            client.write(now)
            if not (client.sends or client.listens) and self._may_depart(client):
                self._remove(client)

    def close(self) -> None:
        for client in self._clients:
            client.write(math.inf)
            client.close()
        if waiting := sum(client.is_waiting for client in (*self._clients, *self._departed)):
            log.warning("the TNC closes with frames unsent", clients=waiting)
        self._selector.close()

    def _read(self, clients: list[Client]) -> None:
        held = sum(len(client.backlog) for client in (*self._clients, *self._departed))
        for client in clients:
            client.read(time.monotonic(), may_hurry=held < MAX_TOTAL_BACKLOG_BYTES)
            if not client.sends:
                self._selector.unregister(client.connection)
                log.info("TNC client left", clients=self.connected)

    def _send_to_back(self, client: Client) -> None:
        self._turns.remove(client)
        if self._departed and client is self._departed[0] and not client.is_waiting:
            self._departed.popleft()
            self._turns.extend(islice(self._departed, 1))
        else:
            self._turns.append(client)

    def _accept(self) -> None:
        for _ in range(MAX_CLIENTS):
            if len(self._clients) == MAX_CLIENTS and self._may_yet_have_room():
                return
            try:
                connection, (host, *_) = self._listener.accept()
            except BlockingIOError:
                return
            except OSError as error:
                self._count("connection_failed", cause=error.strerror)
                return
            self._admit(connection, host)
            if len(self._clients) == MAX_CLIENTS:
                return  # until the next turn has shown which of them have closed

    def _may_yet_have_room(self) -> bool:
        """Whether to let a newcomer wait while clients are read to their end, if they have one."""
        if not all(client.sends for client in self._clients):
            return False
        now, unsure = time.monotonic(), False
        for client in self._clients:
            unsure |= client.floods(now) or not client.hurried
            client.hurried = True
        return unsure

    def _admit(self, connection: socket.socket, host: str) -> None:
        if len(self._clients) == MAX_CLIENTS:
            # Until a write fails, a client that has gone looks like one that only listens.
            silent = next((c for c in self._clients if not c.sends and self._may_depart(c)), None)
            if silent is None:
                self._count("too_many_clients", limit=MAX_CLIENTS)
                connection.close()
                return
            self._remove(silent)
        connection.setblocking(False)
        client = Client(connection, self._count)
        self._clients.append(client)
        self._turns.append(client)
        self._selector.register(connection, selectors.EVENT_READ)
        log.info("TNC client connected", host=host, clients=self.connected)

    def _may_depart(self, client: Client) -> bool:
        return not client.is_waiting or len(self._departed) < MAX_DEPARTED

    def _remove(self, client: Client) -> None:
        client.close()
        self._clients.remove(client)
        if self._departed or not client.is_waiting:
            self._turns.remove(client)
        if client.is_waiting:
            self._departed.append(client)

    def _count(self, kind: str, **details: object) -> None:
        if kind in _ADVICE:
            details["advice"] = _ADVICE[kind]
        self._drops.add(f"tnc_{kind}", time.monotonic(), **details)


@contextmanager
def listening(address: str, *, insecure: bool) -> Iterator[socket.socket]:
    host, port = listening_address("--tnc", address, public=insecure, public_flag="--insecure")
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as listener:
        # Each connection inherits these.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BUFFER_BYTES)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with attempting(f"serve the TNC on {address}"):
            listener.bind((host, port))
            listener.listen()
        listener.setblocking(False)
        yield listener
