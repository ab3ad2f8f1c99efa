"""Captures and logs of radios: 802.11 with checksums, IEEE 802.15.4 and LoRaWAN."""

import binascii
import re
import shlex
import struct
import subprocess
import zlib

import pytest

from kiss_base.errors import InputError
from tests.node_agent.traffic.captures import (
    EPOCH_NS,
    FRAMES,
    ethernet,
    ipv4,
    mac,
    pcap,
    pcapng,
    radiotap,
    timed,
    wifi,
)
from tests.wireshark import needs_tshark

CLAIMS_FCS, PADDED = 0x10, 0x20


def with_fcs(frame):
    return frame + struct.pack("<I", zlib.crc32(frame))


def whole(host):
    return with_fcs(wifi(host) + b"payload")


def garbled(host):
    return whole(7).replace(mac(7), mac(host))


def padded(frame):
    """As a frame with a QoS field, whose header of 26 bytes a driver pads to 28."""
    qos = b"\x88" + frame[1:24] + bytes(2) + b"payload"
    fcs = with_fcs(qos)[-4:] if frame == with_fcs(frame[:-4]) else frame[-4:]
    return radiotap(qos[:26] + b"\xaa\xaa" + qos[26:] + fcs, CLAIMS_FCS | PADDED)


def ppi(frame, flags=1):
    return struct.pack("<HHIHH8xH10x", 0, 32, 105, 2, 20, flags) + frame


@pytest.fixture
def follow(tmp_path, write):
    """Runs the tshark command in a message on a capture, and returns the table."""

    def run(message, capture):
        command = re.search(r"tshark [^(]*", str(message))[0].replace("FILE", str(write(capture)))
        return subprocess.run(shlex.split(command), capture_output=True, check=True).stdout

    return run


@pytest.mark.parametrize(
    ("link_type", "wrap"),
    [
        (127, lambda frame: radiotap(frame, CLAIMS_FCS)),
        (127, radiotap),
        (127, padded),
        (105, bytes),
        (192, ppi),
    ],
    ids=["claimed", "not claimed", "padded", "bare", "PPI"],
)
def test_a_damaged_frame_makes_no_node_though_nothing_marks_it(read, link_type, wrap):
    damaged = [(EPOCH_NS + 1000, wrap(garbled(host))) for host in (5, 5, 6)]
    frames, arrivals = read(pcap(damaged + timed(lambda host: wrap(whole(host))), link_type))
    assert frames == FRAMES
    assert "wrong in 3 packets" in arrivals.warnings[0]
    assert "02:00:00:00:00:05 (2), 02:00:00:00:00:06 (1)" in arrivals.warnings[0]


def test_ppi_can_mark_a_frame_as_damaged(read):
    packets = [(EPOCH_NS, ppi(wifi(5), 4)), *timed(lambda host: ppi(wifi(host), 0))]
    assert read(pcap(packets, 192))[0] == FRAMES


def test_a_checksum_that_is_only_claimed_costs_no_frame(read):
    frames, arrivals = read(pcap(timed(lambda host: radiotap(wifi(host), CLAIMS_FCS)), 127))
    assert frames == FRAMES
    assert "claims a checksum for 5 packets, and none is right" in arrivals.warnings[0]


@pytest.mark.parametrize(
    "own",
    [
        radiotap(wifi(3)),
        radiotap(wifi(3) + bytes(4), CLAIMS_FCS),
        struct.pack("<HHIBxH", 0, 12, 0x8002, CLAIMS_FCS, 0) + wifi(3),
    ],
    ids=["not claimed", "zeros", "transmit flags"],
)
def test_the_sniffers_own_frames_need_no_checksum(read, own):
    packets = timed(lambda host: own if host == 3 else radiotap(whole(host), CLAIMS_FCS))
    assert read(pcap(packets, 127))[0] == FRAMES


def test_each_interface_shows_for_itself_whether_it_has_checksums(read):
    packets = [(0, 0, whole(7)), (1, 0, wifi(3)), (0, 0, garbled(5))]
    assert read(pcapng([(105, 6, 0)] * 2, packets))[0] == {"0": {0: 1}, "1": {0: 1}}


def test_a_frame_that_the_snapshot_cut_is_kept(read):
    cut = struct.pack("<4I", 0, 0, 24, 1500) + wifi(3)
    assert read(pcap([(0, whole(7))], 105) + cut)[0] == {"0": {0: 1}, "1": {0: 1}}


@needs_tshark
def test_the_advice_keeps_the_damaged_frames(read, follow):
    capture = pcap([(0, radiotap(f, CLAIMS_FCS)) for f in (whole(7), garbled(5))], 127)
    assert len(read(follow(read(capture)[1].warnings[0], capture))[0]) == 2


def wpan(frame):
    """With its checksum, the CRC of CCITT with each byte's bits the other way round."""
    mirrored = bytes(int(f"{byte:08b}"[::-1], 2) for byte in frame)
    return frame + struct.pack("<H", int(f"{binascii.crc_hqx(mirrored, 0):016b}"[::-1], 2))


def from_short(address):
    return wpan(struct.pack("<HBHHH", 0x8841, 1, 0x1234, 0xFFFF, address) + b"\0data")


DEVICE, COORDINATOR = 0x00124B0000000007, 0x00124B0000000001
JOINING = [
    wpan(struct.pack("<HBHHHQBB", 0xC823, 1, 0x1234, 0, 0xFFFF, DEVICE, 1, 0x80)),  # it asks
    wpan(struct.pack("<HBHQQBHB", 0xCC63, 2, 0x1234, DEVICE, COORDINATOR, 2, 0x5A01, 0)),
    from_short(0x5A01),
    from_short(0x5A01)[:7] + b"\x77" + from_short(0x5A01)[8:],  # damaged
    from_short(0x5A01),
]


def udp(payload, port):
    header = struct.pack(">4H", port, port, 8 + len(payload), 0)
    ip = bytearray(ipv4(7) + header + payload)
    ip[2:4], ip[9] = len(ip).to_bytes(2), 17
    return ethernet(7, bytes(ip))


def zep(frame):
    return udp(struct.pack(">2sBBBHBB22xB", b"EX", 2, 1, 11, 1, 1, 255, len(frame)) + frame, 17754)


def each_10_ms(packets):
    return [(number * 10**7, packet) for number, packet in enumerate(packets)]


@needs_tshark
def test_the_advice_for_802_15_4_makes_one_node_of_a_radio_with_two_addresses(read, follow):
    bare, in_udp = pcap(each_10_ms(JOINING), 195), pcap(each_10_ms(map(zep, JOINING)))
    with pytest.raises(InputError, match=r"802\.15\.4") as refusal:
        read(bare)
    (warning,) = read(in_udp)[1].warnings
    assert "carried in 5 ZEP packets" in warning
    for table in follow(refusal.value, bare), follow(warning, in_udp):
        frames, arrivals = read(table)
        assert (frames, arrivals.warnings) == ({"0": {0: 1, 2: 1, 4: 1}, "1": {1: 1}}, [])
        assert arrivals.addresses["0"] == ["00:12:4b:00:00:00:00:07", "0x5a01"]


@needs_tshark
def test_the_advice_for_a_sniffer_that_sends_tzsp_works(read, follow):
    capture = pcap(timed(lambda host: udp(b"\1\0\0\x12\1" + wifi(host), 37008)))
    (warning,) = read(capture)[1].warnings
    assert read(follow(warning, capture))[0] == FRAMES


@needs_tshark
def test_the_advice_for_a_lorawan_capture_works(read, follow):
    def uplink(host):
        radio = struct.pack(">BxHIBB4xB", 0, 15, 868_100_000, 1, 7, 0x34)
        return radio + struct.pack("<BIBHB", 0x40, 0x26000000 + host, 0, 1, 1) + bytes(8)

    capture = pcap(timed(uplink), 270)
    with pytest.raises(InputError) as refusal:
        read(capture)
    assert read(follow(refusal.value, capture))[0] == FRAMES


LONG = "00:12:4b:00:00:00:00:07"


@pytest.mark.parametrize(
    ("table", "nodes", "warning"),
    [
        (f"time,wpan.src16,wpan.src64\n0,0x5a01,\n0,,{LONG}\n0,0x5A01,{LONG}\n", 1, None),
        (f"time,wpan.src16,wpan.src64\n0,0x5a01,\n0,,{LONG}\n", 2, "may have become two nodes"),
        ("time,eth.src,ip.src,wpan.src16\n0,a,10.0.0.1,0x0001\n0,a,10.0.0.1,0x0002\n", 2, None),
        (f"Time,Source\n0,0x5a01\n0,{LONG}\n", 2, "-e wpan.src64 -e wpan.src16"),
        ("Time,Source\n0,0x5a01\n0,TexasIns_00:00:00:00:07\n", 2, "-e wpan.src64"),
        ("time,DevAddr\n0,26AA00B1\n0,26aa00b1\n0,26AA00B2\n", 2, None),
        ("time,dev_addr\n0,26010001\n0,26010002\n", 2, None),
        (
            "time,DevEUI,DevAddr\n0,70B3D57ED0000001,26AA00B1\n0,70B3D57ED0000001,26AA00B2\n",
            1,
            None,
        ),
        ("time,device\n0,101\n0,102\n", 2, None),
    ],
)
def test_each_radio_of_a_table_is_one_node(read, table, nodes, warning):
    frames, arrivals = read(table)
    assert list(frames) == [str(node) for node in range(nodes)]
    assert warning in arrivals.warnings[0] if warning else not arrivals.warnings


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ("time,mac,DevAddr", "the sender is read from the column 'DevAddr', and not from 'mac'"),
        ("time,node,source", "the sender is read from the column 'node', and not from 'source'"),
        ("time,ip.src,eth.src", "the sender is read from the column 'eth.src', or else 'ip.src'"),
        (
            "time,timestamp,node",
            "the time is read from the column 'timestamp', and not from 'time'",
        ),
    ],
)
def test_a_choice_among_columns_is_told(read, header, note):
    assert read(f"{header}\n0,1,2\n")[1].notes == [note]


@pytest.mark.parametrize("column", ["DevAddr", "node", "Sensor"])
@pytest.mark.parametrize("names", [("26AA00B1", "26AA00B2"), ("26010001", "26010002")])
def test_a_gateways_log_runs_at_once_or_after_one_piece_of_advice(kiss, write, column, names):
    def run(name):
        rows = [f"2025-03-14 09:00:0{second},{own}" for second, own in enumerate(names)]
        flags = f"--set=traffic.file={write(chr(10).join([f'time,{name}', *rows]))}", "--nodes=2"
        fixed = "--in-process", "--slots=9", "--policy=p-aloha", "--set=traffic.slot_ms=500"
        return kiss("run", *flags, *fixed)

    done = run(column)
    if column != "DevAddr":
        assert done.code == 2
        done = run(re.search(r"(?:rename it|name their column) (\w+)", done.stderr)[1])
    assert done.code == 0, done.stderr
    assert "the senders become 2 nodes" in done.stderr
