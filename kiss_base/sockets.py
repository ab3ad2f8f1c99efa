"""ZeroMQ sockets, with their addresses checked before anything is bound or sent."""

import ipaddress
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import zmq

from kiss_base.errors import InputError
from kiss_base.files import exclusive

Socket = zmq.Socket[bytes]

# Longer than any valid message, so that most oversized ones can be counted. Past this, ZeroMQ
# cuts the connection without reading on.
TRANSPORT_LIMIT_BYTES = 65536
# How long a blocking receive may keep a daemon from its timers and signals.
TICK_S = 0.1

_TCP = re.compile(r"tcp://(?P<host>\[[0-9a-fA-F:.]+\]|[^\s:/;\[\]]+):(?P<port>[0-9]{1,5})")


def tcp_host(endpoint: str) -> str | None:
    """The host of a valid tcp endpoint, or None for a valid ipc one."""
    if endpoint.startswith("ipc://") and len(endpoint) > len("ipc://"):
        if len(endpoint.encode()) - len("ipc://") > zmq.IPC_PATH_MAX_LEN:
            raise InputError(f"{endpoint}: an ipc path has at most {zmq.IPC_PATH_MAX_LEN} bytes")
        return None
    match = _TCP.fullmatch(endpoint)
    if match is None or not 1 <= int(match["port"]) <= 65535:
        raise InputError(f"{endpoint!r} is not an endpoint; use tcp://HOST:PORT or ipc://PATH")
    return match["host"].strip("[]")


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach the endpoint."""
    host = tcp_host(endpoint)
    if host in (None, "localhost", "lo"):
        return True
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@contextmanager
def _open(kind: int, endpoint: str, linger_ms: int) -> Iterator[Socket]:
    host = tcp_host(endpoint)
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.setsockopt(zmq.LINGER, linger_ms)
        socket.setsockopt(zmq.MAXMSGSIZE, TRANSPORT_LIMIT_BYTES)
        socket.setsockopt(zmq.RCVTIMEO, round(TICK_S * 1000))
        socket.setsockopt(zmq.IPV6, ":" in (host or ""))
        yield socket


@contextmanager
def bound(endpoint: str, kind: int = zmq.ROUTER, *, insecure: bool = False) -> Iterator[Socket]:
    """A listening socket. An address that other hosts can reach needs `insecure`."""
    if not is_local(endpoint) and not insecure:
        raise InputError(f"{endpoint} is open to other hosts; bind loopback or pass --insecure")
    with ExitStack() as stack:
        if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
            # ZeroMQ deletes whatever is at an ipc path, be it a file or a live socket.
            path = Path(endpoint.removeprefix("ipc://"))
            if path.exists() and not path.is_socket():
                raise InputError(f"cannot bind {endpoint}: {path} exists and is not a socket")
            taken = f"cannot bind {endpoint}: Address already in use"
            stack.enter_context(exclusive(path.with_name(f"{path.name}.lock"), taken))
        socket = stack.enter_context(_open(kind, endpoint, linger_ms=2000))
        try:
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno)}") from None
        yield socket


@contextmanager
def connected(endpoint: str, kind: int = zmq.DEALER) -> Iterator[Socket]:
    """A socket that keeps trying to reach `endpoint`. Sending raises zmq.Again, never blocks."""
    with _open(kind, endpoint, linger_ms=300) as socket:
        socket.setsockopt(zmq.SNDTIMEO, 0)
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno)}") from None
        yield socket


_RCVMORE = int(zmq.RCVMORE)


def discard_extra_parts(socket: Socket) -> bool:
    """Read off the rest of a multipart message. True if there was any."""
    extra = False
    while socket.get(_RCVMORE):
        socket.recv()
        extra = True
    return extra
