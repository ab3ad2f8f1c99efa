"""Who sent a captured packet. Only headers are read, so a short snapshot length does no harm."""

from collections.abc import Callable
from functools import lru_cache, partial
from ipaddress import ip_address

from node_agent.traffic import wifi
from node_agent.traffic.rows import Sender

_NOBODY = Sender()
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_ETHERTYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_UDP = 17
# What a sniffer or a gateway sends on from its radio, by the UDP port and the first bytes.
_FORWARDED = (
    ("ZEP", 17754, (b"EX",)),
    ("TZSP", 37008, (b"\x01\x00", b"\x01\x01")),
    ("Semtech", 1700, (b"\x01", b"\x02")),
)


@lru_cache(maxsize=65536)
def _sender(mac: bytes, ip: bytes, forwards: str = "") -> Sender:
    # Linux gives its loopback interface a MAC address of zeros.
    names = mac.hex(":") if any(mac) else "", str(ip_address(ip)) if ip else ""
    return Sender(*names, forwards=forwards)


def _from_ip(mac: bytes, packet: bytes) -> Sender:
    source = _ip_source(packet)
    return _sender(mac, source, _forwarded(packet) if source else "")


def _forwarded(packet: bytes) -> str:
    protocol, at = (packet[6], 40) if packet[0] >> 4 == 6 else (packet[9], packet[0] % 16 * 4)
    if protocol != _UDP:
        return ""
    ports = int.from_bytes(packet[at : at + 2]), int.from_bytes(packet[at + 2 : at + 4])
    for name, port, starts in _FORWARDED:
        if port in ports and packet.startswith(starts, at + 8):
            return name
    return ""


def _ip_source(packet: bytes) -> bytes:
    version = packet[0] >> 4 if packet else None
    if version == 4 and len(packet) >= 16:
        return packet[12:16]
    return packet[8:24] if version == 6 and len(packet) >= 24 else b""


def _framed(mac: bytes, ethertype: bytes, payload: bytes) -> Sender:
    while ethertype in _VLAN_ETHERTYPES:
        ethertype, payload = payload[2:4], payload[4:128]
    return _from_ip(mac, payload if ethertype in _IP_ETHERTYPES else b"")


def _raw_ip(packet: bytes) -> Sender:
    return _from_ip(b"", packet)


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


def _wifi(link_type: int, packet: bytes) -> Sender:
    if frame := wifi.unwrap(link_type, packet):
        return _sender(wifi.transmitter(frame.data), b"")
    is_ethernet = int.from_bytes(packet[4:8], "little") == 1  # which PPI can also carry
    return _ethernet(packet[int.from_bytes(packet[2:4], "little") :]) if is_ethernet else _NOBODY


# By the LINKTYPE number in the file. 12 and 14 are what some systems write for raw IP.
SENDER_BY_LINK_TYPE: dict[int, Callable[[bytes], Sender]] = {
    0: _loopback,
    1: _ethernet,
    12: _raw_ip,
    14: _raw_ip,
    101: _raw_ip,
    105: partial(_wifi, 105),
    108: _loopback,
    113: _linux_cooked,
    127: partial(_wifi, 127),
    192: partial(_wifi, 192),
    228: _raw_ip,
    229: _raw_ip,
    276: _linux_cooked_v2,
}
