"""ZeroMQ sockets, with their addresses checked before anything is bound or sent."""

import ipaddress
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from socket import AF_INET, AF_UNIX, SOCK_STREAM, getaddrinfo, if_nameindex
from socket import socket as plain_socket

import zmq

from kiss_base.errors import InputError
from kiss_base.files import exclusive
from kiss_base.keys import ClientKeys, ServerKeys

Socket = zmq.Socket[bytes]

# Longer than any valid message, so that most oversized ones can be counted. Past this, ZeroMQ
# cuts the connection without reading on.
TRANSPORT_LIMIT_BYTES = 65536
# How long a blocking receive may keep a daemon from its timers and signals.
TICK_S = 0.1
# Left to itself, TCP takes many minutes to give up on a host that has gone, and retries ever more
# rarely meanwhile.
_ACROSS_HOSTS = {
    zmq.CONNECT_TIMEOUT: 3000,
    zmq.TCP_MAXRT: 10_000,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
}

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


def _is_host_name(host: str) -> bool:
    """ZeroMQ also takes `*`, an interface's name and an address."""
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return False
    return host != "*" and all(host != interface for _, interface in if_nameindex())


def resolved(endpoint: str) -> str | None:
    """The endpoint with an address for its host name, or None if the name has no address.

    A name that has both kinds stands for its IPv4 address, since a listener on `*` has no other.
    """
    host = tcp_host(endpoint)
    if host is None or not _is_host_name(host):
        return endpoint
    port = endpoint.rpartition(":")[2]
    if host == "localhost":
        return f"tcp://127.0.0.1:{port}"
    try:
        found = getaddrinfo(host, None, type=SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    family, *_, address = min(found, key=lambda entry: entry[0] != AF_INET)
    return f"tcp://{address[0]}:{port}" if family == AF_INET else f"tcp://[{address[0]}]:{port}"


def is_ipv6(endpoint: str) -> bool:
    """Whether the endpoint's host is written as an IPv6 address."""
    return ":" in (tcp_host(endpoint) or "")


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach the endpoint."""
    host = tcp_host(resolved(endpoint) or endpoint)
    if host in (None, "lo"):
        return True
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@contextmanager
def _open(
    context: zmq.Context[Socket], kind: int, endpoint: str, linger_ms: int
) -> Iterator[Socket]:
    address = resolved(endpoint)
    with context.socket(kind) as socket:
        socket.setsockopt(zmq.LINGER, linger_ms)
        socket.setsockopt(zmq.MAXMSGSIZE, TRANSPORT_LIMIT_BYTES)
        socket.setsockopt(zmq.RCVTIMEO, round(TICK_S * 1000))
        socket.setsockopt(zmq.IPV6, is_ipv6(address or endpoint))
        if kind in (zmq.ROUTER, zmq.DEALER) and not (address and is_local(address)):
            for option, value in _ACROSS_HOSTS.items():
                socket.setsockopt(option, value)
        yield socket


def ipc_path(endpoint: str) -> Path | None:
    """The socket file of an endpoint that has one."""
    in_a_folder = endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@")
    return Path(endpoint.removeprefix("ipc://")) if in_a_folder else None


@contextmanager
def bound(
    endpoint: str,
    kind: int = zmq.ROUTER,
    *,
    insecure: bool = False,
    keys: ServerKeys | None = None,
    private: bool = False,
) -> Iterator[Socket]:
    """A listening socket. An address that other hosts can reach needs `keys` or `insecure`.

    With `private`, a socket file is open to this user alone.
    """
    address = resolved(endpoint)
    if address is None:
        raise InputError(f"cannot bind {endpoint}: no host or interface has that name")
    if not is_local(address) and keys is None and not insecure:
        raise InputError(
            f"{endpoint} is open to other hosts; bind loopback, use keys or pass --insecure"
        )
    with ExitStack() as stack:
        if path := ipc_path(endpoint):
            stack.enter_context(_reserved(path))
        context = stack.enter_context(zmq.Context())
        if keys is not None:
            from kiss_base.authenticator import admitting

            stack.enter_context(admitting(context, keys.allowed))
        socket = stack.enter_context(_open(context, kind, address, linger_ms=2000))
        if keys is not None:
            socket.setsockopt(zmq.CURVE_SERVER, 1)
            socket.setsockopt(zmq.CURVE_SECRETKEY, keys.secret)
        usual_mask = os.umask(0o177) if private else None
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot bind {endpoint}: {_cause(error)}") from None
        finally:
            if usual_mask is not None:
                os.umask(usual_mask)
        yield socket


@contextmanager
def _reserved(path: Path) -> Iterator[None]:
    """ZeroMQ deletes whatever is at an ipc path, be it a file or a live socket."""
    if path.exists() and not path.is_socket():
        raise InputError(f"cannot bind ipc://{path}: {path} exists and is not a socket")
    taken = f"cannot bind ipc://{path}: Address already in use"
    with exclusive(path.with_name(f"{path.name}.lock"), taken):
        # The listener may be another program, or its lock file may have been tidied away.
        with plain_socket(AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) == 0:
                raise InputError(taken)
        yield


@contextmanager
def unconnected(endpoint: str, kind: int, keys: ClientKeys | None) -> Iterator[Socket]:
    with zmq.Context() as context, _open(context, kind, endpoint, linger_ms=300) as socket:
        socket.setsockopt(zmq.SNDTIMEO, 0)
        if keys is not None:
            socket.setsockopt(zmq.CURVE_SECRETKEY, keys.secret)
            socket.setsockopt(zmq.CURVE_PUBLICKEY, zmq.curve_public(keys.secret))
            socket.setsockopt(zmq.CURVE_SERVERKEY, keys.server)
        yield socket


def connect(socket: Socket, endpoint: str) -> None:
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {endpoint}: {_cause(error)}") from None


@contextmanager
def connected(
    endpoint: str, kind: int = zmq.DEALER, *, keys: ClientKeys | None = None
) -> Iterator[Socket]:
    """A socket that keeps trying to reach `endpoint`. Sending raises zmq.Again, never blocks."""
    with unconnected(endpoint, kind, keys) as socket:
        connect(socket, endpoint)
        yield socket


def _cause(error: zmq.ZMQError) -> str:
    return zmq.strerror(error.errno or 0)


def direct_send(socket: Socket) -> Callable[..., object]:
    """`socket.send` without pyzmq's Python wrapper, which would cost the emulator 9% more."""
    return super(zmq.Socket, socket).send


def has_message(socket: Socket) -> bool:
    """A cheaper `socket.poll(0)`."""
    return bool(int(socket.get(zmq.EVENTS)) & zmq.POLLIN)


def discard_extra_parts(socket: Socket) -> bool:
    """Read off the rest of a multipart message. True if there was any."""
    extra = False
    while socket.get(zmq.RCVMORE):
        socket.recv()
        extra = True
    return extra
