"""A daemon's latest health, and its reports to systemd."""

import os
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

_BEAT_S = 0.5


class MetricFamily(NamedTuple):
    """A counter if its name ends in _total, else a gauge. A mapping is keyed by `label`."""

    name: str
    help: str
    value: float | Mapping[str, float]
    label: str = ""


class Health(NamedTuple):
    ready: bool  # whether the daemon is doing its job, and not only alive
    state: str  # a few words for a person
    metrics: Sequence[MetricFamily]


class MetricsAddress(NamedTuple):
    text: str  # PORT or HOST:PORT
    public: bool = False  # whether other hosts may reach it


class Monitor:
    def __init__(self) -> None:
        self.latest: tuple[float, Health] | None = None  # with when it was read
        self.served = False
        self._systemd = os.environ.get("NOTIFY_SOCKET")
        self._next_beat = 0.0

    def beat(self, now: float, read: Callable[[], Health]) -> None:
        """The first call announces that the daemon has started."""
        if not (self.served or self._systemd) or now < self._next_beat:
            return
        self._next_beat = now + _BEAT_S
        health = read()
        self.latest = now, health
        # READY is said each time, as a datagram can be lost.
        self.notify(f"READY=1\nWATCHDOG=1\nSTATUS={health.state}")

    def stopping(self) -> None:
        """A ping that systemd reads after its SIGTERM arms the watchdog again, so turn that off."""
        self.notify("WATCHDOG_USEC=0")
        self.notify("STOPPING=1")

    def notify(self, message: str) -> None:
        """The sd_notify protocol."""
        if self._systemd:
            address = "\0" + self._systemd[1:] if self._systemd[0] == "@" else self._systemd
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(message.encode(), socket.MSG_DONTWAIT, address)
