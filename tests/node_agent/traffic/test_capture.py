import gzip
import struct

import pytest

from kiss_base.errors import InputError
from node_agent.traffic import capture
from tests.node_agent.traffic.captures import (
    EPOCH_NS,
    FRAMES,
    block,
    ethernet,
    ipv4,
    ipv6,
    mac,
    pcap,
    pcapng,
    radiotap,
    timed,
    wifi,
)

PCAP = pcap(timed(ethernet))
PCAPNG = pcapng([(1, 9, 0)], [(0, *packet) for packet in timed(ethernet)])
MAC_7 = "02:00:00:00:00:07"
BOTH = [MAC_7, "10.0.0.7"]
LINKS = {
    "Ethernet": (1, ethernet, BOTH),
    "VLAN": (1, lambda host: ethernet(host, b"\0\5\x08\0" + ipv4(host), b"\x81\0"), BOTH),
    "behind a router": (1, lambda host: ethernet(1, ipv4(host)), ["10.0.0.7"]),
    "Linux loopback": (1, lambda host: bytes(12) + b"\x08\0" + ipv4(host), ["10.0.0.7"]),
    "BSD loopback": (0, lambda host: b"\2\0\0\0" + ipv4(host), ["10.0.0.7"]),
    "raw IPv4": (101, ipv4, ["10.0.0.7"]),
    "raw IPv6": (229, ipv6, ["fd00::7"]),
    "cooked": (
        113,
        lambda host: struct.pack(">3H8sH", 0, 1, 6, mac(host), 0x800) + ipv4(host),
        BOTH,
    ),
    "cooked v2": (
        276,
        lambda host: struct.pack(">HHIHBB8s", 0x800, 0, 2, 1, 0, 6, mac(host)) + ipv4(host),
        BOTH,
    ),
    "802.11": (105, wifi, [MAC_7]),
    "radiotap": (127, lambda host: radiotap(wifi(host)), [MAC_7]),
    "PPI": (192, lambda host: struct.pack("<HHI", 0, 8, 105) + wifi(host), [MAC_7]),
}


@pytest.mark.parametrize("link", LINKS)
def test_each_link_layer_gives_its_senders(read, link):
    link_type, packet_of, addresses = LINKS[link]
    frames, arrivals = read(pcap(timed(packet_of), link_type))
    assert (frames, arrivals.addresses["0"], arrivals.warnings) == (FRAMES, addresses, [])


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(pcap(timed(ethernet), order=">"), id="big-endian"),
        pytest.param(pcap(timed(ethernet), tick_ns=1), id="nanoseconds"),
        pytest.param(pcap(timed(ethernet)[::-1]), id="out of order"),
        pytest.param(gzip.compress(PCAP), id="gzip"),
        pytest.param(PCAPNG + block(5, bytes(12)), id="pcapng with statistics"),
        pytest.param(gzip.compress(PCAPNG), id="pcapng in gzip"),
    ],
)
def test_each_form_of_file_gives_the_same_frames(read, content):
    frames, arrivals = read(content)
    assert (frames, arrivals.warnings) == (FRAMES, [])


def test_each_interface_and_section_has_its_own_clock_and_link(read):
    first = pcapng(
        [(1, 6, 0), (127, 0x80 | 10, 100)],
        [(0, 100 * 10**6, ethernet(7)), (1, 512, radiotap(wifi(3))), (1, 1024, radiotap(wifi(7)))],
    )
    second = pcapng([(101, 3, 0)], [(0, 102_000, ipv4(9))], order=">")
    assert read(first + second)[0] == {"0": {0: 1, 100: 1}, "1": {50: 1}, "2": {200: 1}}


def test_a_nanosecond_decides_at_the_edge_of_a_slot(read):
    packets = [(EPOCH_NS + ns, ethernet(7)) for ns in (0, 299_999, 300_000)]
    assert read(pcap(packets, tick_ns=1), slot_ms=0.1)[0] == {"0": {0: 1, 2: 1, 3: 1}}


def test_a_host_is_one_node_whatever_it_speaks(read):
    packets = [ethernet(7), ethernet(3), ethernet(7, ipv6(7), b"\x86\xdd")]
    packets.append(ethernet(7, bytes(28), b"\x08\x06"))
    frames, arrivals = read(pcap([(0, packet) for packet in packets]))
    assert frames == {"0": {0: 3}, "1": {0: 1}}
    assert arrivals.of("fd00::7") == {0: 3}


def test_a_host_is_one_node_on_links_with_and_without_mac_addresses(read):
    packets = [(1, 0, ipv4(7)), (0, 1, ethernet(3)), (0, 2, ethernet(7))]
    assert read(pcapng([(1, 6, 0), (101, 6, 0)], packets))[0] == {"0": {0: 2}, "1": {0: 1}}


def test_acknowledgements_and_damaged_frames_make_no_node(read):
    ack, damaged = radiotap(b"\xd4\0\0\0" + mac(7) + bytes(range(8))), radiotap(wifi(5), 0x40)
    packets = [(0, ack), (10**7, damaged), (2 * 10**7, radiotap(wifi(7)))]
    frames, arrivals = read(pcap(packets, 127))
    assert frames == {"0": {2: 1}}
    assert arrivals.warnings == ["no source address in 2 of 3 packets; those are left out"]


@pytest.mark.parametrize("content", [PCAP, PCAPNG], ids=["pcap", "pcapng"])
@pytest.mark.parametrize("cut", [1, 40])
def test_a_torn_tail_costs_the_last_packet_and_says_so(read, content, cut):
    frames, arrivals = read(content[:-cut])
    assert frames == FRAMES | {"0": {0: 1, 2: 1}}
    assert "cut short; only the 4 packets" in arrivals.warnings[0]


def test_a_torn_gzip_file_says_so(read):
    frames, arrivals = read(gzip.compress(PCAP, compresslevel=0)[:-20])
    assert frames == FRAMES | {"0": {0: 1, 2: 1}}
    assert "cut short" in arrivals.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PCAP[:24], "no whole packet"),
        (PCAP[:10], "no whole packet"),
        (PCAP[:82] + b"\xff" * 4 + PCAP[86:], "past 1 packet: .* impossible length"),
        (PCAPNG[:-1] + b"\1", "past 4 packets: .* damaged"),
        (PCAPNG + block(3, bytes(40)), "has no time"),
        (PCAPNG + block(6, b""), "past 5 packets"),
        (pcapng([], [(0, 0, ethernet(7))]), "interface that the file lacks"),
        (pcap(timed(ethernet), link_type=189), "link type 189 .* as CSV"),
        (pcap([(0, b"short")]), "no packet .* has a source address"),
        (b"\x28\xb5\x2f\xfd\0", "unpack it"),
        (b"\x1f\x8b" + bytes(30), "cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_capture_that_cannot_be_used_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 4), ("MAX_BYTES", len(PCAP) - 1)])
def test_the_limits_hold_inside_gzip(read, monkeypatch, limit, value):
    monkeypatch.setattr(capture, limit, value)
    with pytest.raises(InputError, match=f"limit of {value} .*editcap"):
        read(gzip.compress(PCAP))
