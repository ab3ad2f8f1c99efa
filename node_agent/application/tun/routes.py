"""What the kernel would do with a packet, as `ip route get` asks it (rtnetlink(7))."""

import socket
import struct
from contextlib import suppress
from typing import NamedTuple

_HEADER = struct.Struct("=IHHII")  # nlmsghdr: length, type, flags, sequence, port
_ROUTE = struct.Struct("=BB5xB4x")  # rtmsg: family, prefix length, type
_ATTRIBUTE = struct.Struct("=HH")  # rtattr: length, type
_RTM_NEWROUTE, _RTM_GETROUTE, _NLM_F_REQUEST = 24, 26, 1
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_VIA = 1, 4, 5, 18
_RTN_UNICAST, _RTN_LOCAL = 1, 2


class Route(NamedTuple):
    is_wanted: bool  # the host has the address, or reaches it through another interface
    gateway: bytes | None = None  # the next hop on the device, if the route names one
    is_local: bool = False


def look_up(address: bytes, device: str) -> Route:
    """If the kernel cannot be asked, it gets the packet and decides for itself."""
    with (
        suppress(OSError),
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel,
    ):
        interface = struct.pack("=I", socket.if_nametoindex(device))
        kernel.send(_request(address, interface))
        return _read(kernel.recv(4096, socket.MSG_DONTWAIT), interface)  # it answers within `send`
    return Route(is_wanted=True)


def _request(address: bytes, interface: bytes) -> bytes:
    attributes = {_RTA_DST: address}
    family = socket.AF_INET if len(address) == 4 else socket.AF_INET6
    if family == socket.AF_INET6 and address.startswith(b"\xfe\x80"):  # every link has this prefix
        attributes[_RTA_OIF] = interface
    body = _ROUTE.pack(family, 8 * len(address), 0) + b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value
        for kind, value in attributes.items()
    )
    return _HEADER.pack(_HEADER.size + len(body), _RTM_GETROUTE, _NLM_F_REQUEST, 0, 0) + body


def _read(answer: bytes, interface: bytes) -> Route:
    if _HEADER.unpack_from(answer)[1] != _RTM_NEWROUTE:  # there is no route
        return Route(is_wanted=False)
    attributes, place = {}, _HEADER.size + _ROUTE.size
    while place < len(answer):
        length, kind = _ATTRIBUTE.unpack_from(answer, place)
        attributes[kind] = answer[place + _ATTRIBUTE.size : place + length]
        place += length + -length % 4
    route_type = _ROUTE.unpack_from(answer, _HEADER.size)[2]
    if route_type != _RTN_UNICAST or attributes.get(_RTA_OIF) != interface:
        return Route(is_wanted=True, is_local=route_type == _RTN_LOCAL)
    # RTA_VIA is a next hop of the other family, after two bytes that name that.
    return Route(False, attributes.get(_RTA_GATEWAY) or attributes.get(_RTA_VIA, b"")[2:] or None)
