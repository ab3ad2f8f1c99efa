"""The TCP side of the TNC. It never blocks, and holds a bounded amount for each client."""

import selectors
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kiss_base.errors import InputError
from kiss_base.listening import listening_address
from kiss_base.logs import DropCounter, log
from node_agent.application.tnc.framing import Command, Decoder, Request, encode

MAX_CLIENTS = 32
MAX_UNREAD_BYTES = 2**17
# So that busy clients cannot make the node miss its slot.
_READ_BYTES = 4096
_READS_A_TURN = 4
_KERNEL_BUFFER_BYTES = 2**16


class Client:
    """One connection. Either direction may end first, and the other carries on."""

    def __init__(self, connection: socket.socket, on_drop: Callable[[str], None]) -> None:
        self.connection = connection
        self.requests: deque[Request] = deque()  # from one read, which waits until this is empty
        self.sends = True
        self.listens = True
        self._on_drop = on_drop
        self._decoder = Decoder(on_drop)
        self._unread = bytearray()

    def read(self) -> None:
        try:
            data = self.connection.recv(_READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data, self.listens = b"", False
        self.requests += self._decoder.feed(data)
        if not data:
            self.sends = False
            self._decoder.end()

    def hear(self, frame: bytes) -> None:
        self._put(frame, MAX_UNREAD_BYTES)

    def acknowledge(self, tag: bytes) -> None:
        # With room of its own, as a client may wait for this before it sends again.
        self._put(encode(Command.ACKMODE, tag), 2 * MAX_UNREAD_BYTES)

    def _put(self, frame: bytes, limit: int) -> None:
        if not self.listens:
            return
        if len(self._unread) + len(frame) > limit:
            self._on_drop("slow_client")
        else:
            self._unread += frame

    def write(self) -> None:
        if not self._unread:
            return
        try:
            del self._unread[: self.connection.send(self._unread)]
        except BlockingIOError:
            pass
        except OSError:
            self.listens = False
            self._unread.clear()


class Server:
    """In each turn: `read`, then `take` while there is room, then `write`."""

    def __init__(self, listener: socket.socket, drops: DropCounter) -> None:
        self._listener = listener
        self._drops = drops
        self._clients: deque[Client] = deque()  # the next to be served comes first
        self._selector = selectors.DefaultSelector()
        self._selector.register(listener, selectors.EVENT_READ)

    @property
    def connected(self) -> int:
        return sum(client.sends for client in self._clients)

    @property
    def has_request(self) -> bool:
        return any(client.requests for client in self._clients)

    def read(self) -> None:
        """A client whose requests still wait is not read, so TCP makes it slow down."""
        ready = {key.fileobj for key, _ in self._selector.select(0)}
        if not ready:
            return
        readable = [c for c in self._clients if c.connection in ready and not c.requests]
        for client in readable[:_READS_A_TURN]:
            client.read()
            if not client.sends:
                self._selector.unregister(client.connection)
                log.info("TNC client left", clients=self.connected)
            if not client.requests:
                self._send_to_back(client)
        if self._listener in ready:
            self._accept()

    def take(self) -> tuple[Client, Request] | None:
        """The next request, from each client in turn."""
        client = next((client for client in self._clients if client.requests), None)
        if client is None:
            return None
        self._send_to_back(client)
        return client, client.requests.popleft()

    def broadcast(self, data: bytes) -> None:
        frame = encode(Command.DATA, data)
        for client in self._clients:
            client.hear(frame)

    def write(self) -> None:
        for client in list(self._clients):
            client.write()
            if not (client.sends or client.listens):
                self._remove(client)

    def close(self) -> None:
        self.write()
        for client in list(self._clients):
            self._remove(client)
        self._selector.close()

    def _send_to_back(self, client: Client) -> None:
        self._clients.remove(client)
        self._clients.append(client)

    def _accept(self) -> None:
        for _ in range(MAX_CLIENTS):
            try:
                connection, (host, *_) = self._listener.accept()
            except BlockingIOError:
                return
            except OSError as error:
                self._count("connection_failed", cause=error.strerror)
                return
            self._admit(connection, host)

    def _admit(self, connection: socket.socket, host: str) -> None:
        if len(self._clients) == MAX_CLIENTS:
            # Until a write fails, a client that has gone looks like one that only listens.
            silent = next((client for client in self._clients if not client.sends), None)
            if silent is None:
                self._count("too_many_clients", limit=MAX_CLIENTS)
                connection.close()
                return
            self._remove(silent)
        connection.setblocking(False)
        self._clients.append(Client(connection, self._count))
        self._selector.register(connection, selectors.EVENT_READ)
        log.info("TNC client connected", host=host, clients=self.connected)

    def _remove(self, client: Client) -> None:
        self._clients.remove(client)
        client.listens = False
        client.connection.close()

    def _count(self, kind: str, **details: object) -> None:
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
        try:
            listener.bind((host, port))
            listener.listen()
        except OSError as error:
            raise InputError(f"cannot serve the TNC on {address}: {error.strerror}") from None
        listener.setblocking(False)
        yield listener
