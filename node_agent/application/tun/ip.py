"""The few fields of an IPv4 or IPv6 packet that the port needs."""

from typing import NamedTuple

_TCP, _UDP = 6, 17
_EXPEDITED_FORWARDING = 46  # the DSCP of RFC 3246
_ACK = 0x10
_SYN_FIN_RST_ACK = 0x17


class IpHeader(NamedTuple):
    source: bytes
    destination: bytes
    flow: bytes  # the addresses, the protocol and any ports
    is_bare_ack: bool  # a TCP acknowledgement that carries nothing else
    is_urgent: bool


def parse_ip(packet: bytes) -> IpHeader | None:
    """None if this is not an IP packet."""
    version = packet[0] >> 4 if packet else None
    if version == 4 and len(packet) >= 20:
        source, destination, protocol = packet[12:16], packet[16:20], packet[9]
        dscp = packet[1] >> 2
        # Only the first fragment has the ports, and all must stay in one flow.
        is_fragment = int.from_bytes(packet[6:8]) & 0x3FFF
        body = b"" if is_fragment else packet[4 * (packet[0] & 0xF) :]
    elif version == 6 and len(packet) >= 40:
        source, destination, protocol, body = packet[8:24], packet[24:40], packet[6], packet[40:]
        dscp = int.from_bytes(packet[:2]) >> 6 & 0x3F
    else:
        return None
    ports = body[:4] if protocol in (_TCP, _UDP) else b""
    is_bare_ack = (
        protocol == _TCP
        and len(body) >= 20
        and len(body) == 4 * (body[12] >> 4)
        and body[13] & _SYN_FIN_RST_ACK == _ACK
    )
    flow = source + destination + bytes([protocol]) + ports
    return IpHeader(source, destination, flow, is_bare_ack, dscp == _EXPEDITED_FORWARDING)


def is_multicast(address: bytes) -> bool:
    """This includes IPv4's broadcast to 255.255.255.255."""
    return address[0] >= (224 if len(address) == 4 else 255)
