"""Holding a listening socket to an allow-list."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from kiss_base.keys import AllowList
from kiss_base.logs import DropCounter


class _Authenticator(ThreadAuthenticator):
    """Stamps every message of a connection with its key's owner, as the property User-Id.

    `configure_curve` would read the folder only once, and would forget which id holds which key.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], allowed: AllowList) -> None:
        super().__init__(context)
        self._list = allowed
        self._refusals = DropCounter("connection refused")
        self.configure_curve_callback(credentials_provider=self)

    def callback(self, domain: str, key: bytes) -> bool:
        self._list.refresh()
        if key not in self._list.owners:
            self._refusals.add(
                "unknown_key",
                time.monotonic(),
                public_key=key.decode(),
                allow_list=str(self._list.folder),
            )
        return key in self._list.owners

    def curve_user_id(self, client_public_key: bytes) -> str:
        return self._list.owners[z85.encode(client_public_key)]


@contextmanager
def admitting(context: zmq.Context[zmq.Socket[bytes]], allowed: AllowList) -> Iterator[None]:
    """Must outlast the context's socket: with no authenticator, ZeroMQ admits any key."""
    authenticator = _Authenticator(context, allowed)
    authenticator.start()
    try:
        yield
    finally:
        authenticator.stop()
