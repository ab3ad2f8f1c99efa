"""Small captures, put together from the formats' layouts and not by the library that reads them."""

import struct
from ipaddress import ip_address

EPOCH_NS = 1_767_323_045_100_000_000  # 2026-01-02 03:04:05.1 UTC
# Each packet's milliseconds and host. With slots of 10 ms, three of them fall on a slot's edge.
PACKETS = [(0, 7), (10, 3), (29, 7), (30, 3), (1300, 7)]
FRAMES = {"0": {0: 1, 2: 1, 130: 1}, "1": {1: 1, 3: 1}}
EVERYONE = b"\xff" * 6


def mac(host):
    return bytes([2, 0, 0, 0, 0, host])


def ipv4(host):
    addresses = ip_address(f"10.0.0.{host}").packed + ip_address("10.0.0.255").packed
    return struct.pack(">BBHIBBH", 0x45, 0, 20, 0, 64, 253, 0) + addresses


def ipv6(host):
    addresses = ip_address(f"fd00::{host}").packed + ip_address("ff02::1").packed
    return struct.pack(">IHBB", 6 << 28, 0, 59, 64) + addresses


def ethernet(host, payload=None, ethertype=b"\x08\x00"):
    return EVERYONE + mac(host) + ethertype + (payload or ipv4(host))


def wifi(host):
    return b"\x08\x01\0\0" + mac(99) + mac(host) + EVERYONE + b"\0\0"


def radiotap(frame, flags=0):
    """With a second word of presence bits, so that the timer before the flags needs padding."""
    return struct.pack("<HHII4xQB", 0, 25, 0x80000003, 0, 2**64 - 1, flags) + frame


def timed(packet_of):
    return [(EPOCH_NS + ms * 10**6, packet_of(host)) for ms, host in PACKETS]


def pcap(packets, link_type=1, order="<", tick_ns=1000):
    magic = 0xA1B23C4D if tick_ns == 1 else 0xA1B2C3D4
    return struct.pack(f"{order}IHHQII", magic, 2, 4, 0, 65535, link_type) + b"".join(
        struct.pack(f"{order}4I", ns // 10**9, ns % 10**9 // tick_ns, len(data), len(data)) + data
        for ns, data in packets
    )


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + length + body + length


def pcapng(interfaces, packets, order="<"):
    """An interface is (link type, resolution, offset), and a packet (interface, ticks, data)."""
    blocks = [(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link_type, resolution, offset_s in interfaces:
        options = struct.pack(f"{order}HHB3xHHqI", 9, 1, resolution, 14, 8, offset_s, 0)
        blocks.append((1, struct.pack(f"{order}HHI", link_type, 0, 0) + options))
    for interface, ticks, data in packets:
        header = struct.pack(f"{order}5I", interface, *divmod(ticks, 2**32), len(data), len(data))
        blocks.append((6, header + data))
    return b"".join(block(kind, body, order) for kind, body in blocks)
