"""Who sent a captured packet. Only headers are read, so a short snapshot length does no harm."""

from collections.abc import Callable
from functools import lru_cache
from ipaddress import ip_address

from node_agent.traffic.rows import Sender

_NOBODY = Sender()
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_ETHERTYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_CTS_ACK_AND_WRAPPER = (0xC4, 0xD4, 0x74)  # the 802.11 frames that name only their receiver
_RADIOTAP_BAD_FCS = 0x40


@lru_cache(maxsize=65536)
def _sender(mac: bytes, ip: bytes) -> Sender:
    # Linux gives its loopback interface a MAC address of zeros.
    return Sender(mac.hex(":") if any(mac) else "", str(ip_address(ip)) if ip else "")


def _ip_source(packet: bytes) -> bytes:
    version = packet[0] >> 4 if packet else None
    if version == 4 and len(packet) >= 16:
        return packet[12:16]
    return packet[8:24] if version == 6 and len(packet) >= 24 else b""


def _framed(mac: bytes, ethertype: bytes, payload: bytes) -> Sender:
    while ethertype in _VLAN_ETHERTYPES:
        ethertype, payload = payload[2:4], payload[4:64]
    return _sender(mac, _ip_source(payload) if ethertype in _IP_ETHERTYPES else b"")


def _raw_ip(packet: bytes) -> Sender:
    return _sender(b"", _ip_source(packet))


def _loopback(packet: bytes) -> Sender:
    return _raw_ip(packet[4:])


def _ethernet(packet: bytes) -> Sender:
    return _framed(packet[6:12], packet[12:14], packet[14:]) if len(packet) >= 12 else _NOBODY


def _linux_cooked(packet: bytes) -> Sender:
    if len(packet) < 16:
        return _NOBODY
    return _framed(packet[6:14][: packet[5]], packet[14:16], packet[16:])


def _linux_cooked_v2(packet: bytes) -> Sender:
    if len(packet) < 20:
        return _NOBODY
    return _framed(packet[12:20][: packet[11]], packet[:2], packet[20:])


def _wifi(frame: bytes) -> Sender:
    """The transmitter address, since that station is the one that took the channel."""
    if len(frame) < 16 or frame[0] & 0b11 or frame[0] in _CTS_ACK_AND_WRAPPER:
        return _NOBODY
    # A control frame may set the group bit of that address, to signal its bandwidth.
    is_control = frame[0] & 0b1100 == 0b0100
    return _sender(bytes([frame[10] & 0xFE if is_control else frame[10]]) + frame[11:16], b"")


def _radiotap(packet: bytes) -> Sender:
    header = packet[: int.from_bytes(packet[2:4], "little")]
    if len(header) < 8 or _radiotap_flags(header) & _RADIOTAP_BAD_FCS:
        return _NOBODY  # the address in a damaged frame would make up a node
    return _wifi(packet[len(header) :])


def _radiotap_flags(header: bytes) -> int:
    has_timer, has_flags = header[4] & 1, header[4] & 2
    at = 8
    while at < len(header) and header[at - 1] & 0x80:  # another word of presence bits follows
        at += 4
    if has_timer:
        at += -at % 8 + 8
    return header[at] if has_flags and at < len(header) else 0


def _ppi(packet: bytes) -> Sender:
    inner = {1: _ethernet, 105: _wifi}.get(int.from_bytes(packet[4:8], "little"))
    return inner(packet[int.from_bytes(packet[2:4], "little") :]) if inner else _NOBODY


# By the LINKTYPE number in the file. 12 and 14 are what some systems write for raw IP.
SENDER_BY_LINK_TYPE: dict[int, Callable[[bytes], Sender]] = {
    0: _loopback,
    1: _ethernet,
    12: _raw_ip,
    14: _raw_ip,
    101: _raw_ip,
    105: _wifi,
    108: _loopback,
    113: _linux_cooked,
    127: _radiotap,
    192: _ppi,
    228: _raw_ip,
    229: _raw_ip,
    276: _linux_cooked_v2,
}
