"""Holding a listening socket to an allow-list."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import zmq
from zmq.auth.thread import ThreadAuthenticator

from kiss_base.keys import AllowList
from kiss_base.logs import DropCounter

_REVIEW_EVERY_S = 1.0
_lists: dict[zmq.Context[zmq.Socket[bytes]], AllowList] = {}


class _Authenticator(ThreadAuthenticator):
    """Stamps every message of a connection with its public key, as the property User-Id.

    `configure_curve` would read the folder only once.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], allowed: AllowList) -> None:
        super().__init__(context)
        self._list = allowed
        self._refusals = DropCounter("connection refused")
        self.configure_curve_callback(credentials_provider=self)

    def callback(self, domain: str, key: bytes) -> bool:
        self._list.refresh()
        listed = key in self._list.owners
        if not listed:
            folder = str(self._list.folder)
            self._refusals.add("unknown_key", public_key=key.decode(), allow_list=folder)
        return listed


@contextmanager
def admitting(context: zmq.Context[zmq.Socket[bytes]], allowed: AllowList) -> Iterator[None]:
    """Must outlast the context's socket: with no authenticator, ZeroMQ admits any key."""
    authenticator = _Authenticator(context, allowed)
    authenticator.start()
    done = threading.Event()

    def keep_reviewing() -> None:
        while not done.wait(_REVIEW_EVERY_S):
            allowed.review()

    threading.Thread(target=keep_reviewing, daemon=True).start()
    _lists[context] = allowed
    try:
        yield
    finally:
        del _lists[context]
        done.set()
        authenticator.stop()


def allow_list_of(socket: zmq.Socket[bytes]) -> AllowList | None:
    """ZeroMQ cannot close one connection, so whoever reads the socket must check each key."""
    return _lists.get(socket.context)


def key_of(frame: zmq.Frame) -> bytes:
    """The public key under which a message came."""
    return str(frame.get("User-Id")).encode()
