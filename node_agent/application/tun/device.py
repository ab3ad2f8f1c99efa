"""A Linux TUN device, which outlives the agent and which the agent outlives."""

import errno
import fcntl
import os
import re
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.application.tun.routes import Route, look_up

CLONE_DEVICE = "/dev/net/tun"
_NAME = re.compile(r"(?!\.\.?$)[\w.-]{1,15}", re.ASCII)
_IFREQ = struct.Struct("16sH22x")  # a name and flags
_TUNSETIFF, _TUNSETPERSIST = 0x400454CA, 0x400454CB
_SIOCGIFFLAGS, _SIOCSIFFLAGS = 0x8913, 0x8914
_IFF_UP, _IFF_TUN, _IFF_NO_PI = 0x1, 0x1, 0x1000
_LONGEST_IP_PACKET = 65535
_RETRY_S = 2.0
_ROUTES_KEPT, _ROUTE_LIFETIME_S = 1024, 1.0


class Device:
    """Neither reading nor writing blocks, or fails because the device is down or deleted."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.is_ours = not _exists(name)
        self._fd: int | None = _attach(name)
        self._next_retry = 0.0
        self._routes: dict[bytes, Route] = {}
        self._routes_expire = 0.0

    def read(self) -> bytes | None:
        if self._fd is None:
            self._retry()
            return None
        try:
            return os.read(self._fd, _LONGEST_IP_PACKET)
        except OSError as error:
            if error.errno in (errno.EBADFD, errno.EFAULT):
                log.warning("TUN device deleted", device=self.name)
                self.close()
                self._next_retry = time.monotonic() + _RETRY_S
            return None

    def write(self, packet: bytes) -> bool:
        """False if the kernel did not take the packet."""
        with suppress(OSError):
            return self._fd is not None and os.write(self._fd, packet) > 0
        return False

    def route(self, address: bytes) -> Route:
        if (now := time.monotonic()) >= self._routes_expire or len(self._routes) >= _ROUTES_KEPT:
            self._routes, self._routes_expire = {}, now + _ROUTE_LIFETIME_S
        if address not in self._routes:
            self._routes[address] = look_up(address, self.name)
        return self._routes[address]

    def _retry(self) -> None:
        """A device that the user made is theirs to make again."""
        if (now := time.monotonic()) < self._next_retry:
            return
        self._next_retry = now + _RETRY_S
        if self.is_ours or _exists(self.name):
            try:
                self._fd = _attach(self.name)
                log.info("TUN device back", device=self.name)
            except OSError as error:
                log.warning("TUN device still away", cause=_explain(self.name, error))

    def delete_on_close(self) -> None:
        if self._fd is not None:
            with suppress(OSError):
                fcntl.ioctl(self._fd, _TUNSETPERSIST, 0)

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


def _exists(name: str) -> bool:
    with suppress(OSError):
        return bool(socket.if_nametoindex(name))
    return False


def _attach(name: str) -> int:
    is_new = not _exists(name)
    fd = os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.ioctl(fd, _TUNSETIFF, _IFREQ.pack(name.encode(), _IFF_TUN | _IFF_NO_PI))
        if is_new:
            _bring_up(name)
            fcntl.ioctl(fd, _TUNSETPERSIST, 1)  # so that its addresses survive a restart
    except OSError:
        os.close(fd)
        raise
    return fd


def _bring_up(name: str) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as handle:
        _, flags = _IFREQ.unpack(fcntl.ioctl(handle, _SIOCGIFFLAGS, _IFREQ.pack(name.encode(), 0)))
        fcntl.ioctl(handle, _SIOCSIFFLAGS, _IFREQ.pack(name.encode(), flags | _IFF_UP))


def _explain(name: str, error: OSError) -> str:
    make = f"`sudo ip tuntap add dev {name} mode tun user {os.geteuid()}`"
    if _exists(name):
        make = f"`sudo ip link delete {name}` and {make}"
    advice = {
        errno.EPERM: f"run the agent as root or with CAP_NET_ADMIN, or make it yours with {make}",
        errno.EACCES: f"run `sudo chmod 666 {CLONE_DEVICE}`, and make the device yours with {make}",
        errno.ENOENT: f"run `sudo modprobe tun`, or give a container `--device {CLONE_DEVICE}`",
        errno.EBUSY: "another program has it open",
        errno.EINVAL: "an interface of another kind has that name",
    }.get(error.errno or 0)
    return f"cannot open the TUN device {name}: {error.strerror}" + (
        f"; {advice}" if advice else ""
    )


@contextmanager
def open_device(name: str) -> Iterator[Device]:
    if not sys.platform.startswith("linux"):
        raise InputError("--tun needs Linux")
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a TUN device; use 1 to 15 letters, digits, '.', '_' or '-'"
        )
    try:
        device = Device(name)
    except OSError as error:
        raise InputError(_explain(name, error)) from None
    with closing(device):
        try:
            yield device
        except InputError:  # an agent that was called wrongly leaves nothing behind
            if device.is_ours:
                device.delete_on_close()
            raise
