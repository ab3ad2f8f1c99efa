"""Packets on the air: their bytes, their time, and the rounds that hold them."""

import random
import re
import zlib

import dpkt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiss_base.errors import InputError
from kiss_base.kiss_framing import Deframer
from radio_bridge.packet.airtime import Hdlc, LoRa
from radio_bridge.packet.jitter import Jitter
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.transceiver import Transceiver, planned_timing
from radio_bridge.packet.wire import Beacon, Data, Layout, pack, unpack
from radio_bridge.settings import BridgeSettings
from tests.wireshark import needs_tshark, tshark

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
BEACON = Beacon(0xABCD, 5, 1000, Layout(2, 247, 70, 160, 50, 200), (0x1234, 0), taken=2)
TNC = {"modem": "tnc", "callsign": "n0call-7"}
LINKTYPE_AX25 = 3


def checked(text):
    return (fields := bytes.fromhex(text)) + zlib.crc32(fields).to_bytes(4)


def through_a_tnc(*packets):
    radio = Transceiver(BridgeSettings(**TNC))
    for second in range(7):
        radio.receive(b"", second)
    radio.modem.take_output()
    assert all(radio.send(packet, 7) for packet in packets)
    return radio, [frame[1:] for frame in Deframer(print).feed(radio.modem.take_output())]


def test_the_bytes_are_those_of_the_manual():
    assert pack(Data(6, 3, 0x1234, b"hi"), "") == checked("d0 83 1234 6869")
    assert pack(Data(0, 0, 1, None), "") == checked("d1 00 0001")
    beacon = checked("d8 abcd 0005 000003e8 02 00f7 0046 00a0 0032 00c8 1234 0000 02")
    assert pack(BEACON, "") == beacon
    assert unpack(beacon, "") == BEACON
    assert unpack(beacon, "theirs") is None


@seeded
@given(st.none() | st.binary(max_size=30), st.booleans(), st.integers(0, 40))
def test_a_frame_comes_back_however_it_was_sent(frame, is_scrambled, padded_to):
    packet = pack(Data(3, 60, 9, frame, is_scrambled, padded_to), "ours")
    assert unpack(packet, "ours") == Data(3, 60, 9, frame)


def test_nonsense_with_a_right_checksum_is_no_beacon():
    good = pack(BEACON, "")[:-4]
    for bad in (good[:5], good[:-1], good + b"\0", good[:9] + b"\0" + good[10:20], b"\xd9" + good):
        assert unpack(checked(bad.hex()), "") is None
    assert unpack(checked(good.replace(b"\x00\xa0", b"\0\0").hex()), "") is None


@needs_tshark
def test_with_a_call_sign_wireshark_reads_every_packet_as_ax25(tmp_path):
    _, sent = through_a_tnc(BEACON, Data(0, 0, 1, b"hi"), Data(0, 1, 2, None))
    with (tmp_path / "air.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file, linktype=LINKTYPE_AX25)
        for packet in sent:
            writer.writepkt(packet, 0)
    fields = "_ws.col.Source", "_ws.col.Destination", "ax25.ctl", "ax25.pid", "_ws.malformed"
    assert tshark(tmp_path / "air.pcap", *fields) == [("N0CALL-7", "KISS", "0x03", "0xf0", "")] * 3


def test_a_frame_of_ones_is_scrambled_to_fit_its_slot_and_text_is_not():
    text = b"The quick brown fox. " * 11
    radio, (ones, readable) = through_a_tnc(Data(0, 0, 1, b"\xff" * 240), Data(0, 0, 1, text))
    bits = "".join(f"{byte:08b}"[::-1] for byte in ones)
    on_air = len(re.sub("11111", "111110", bits)) + 32
    assert 0.35 + on_air / 1200 <= radio.timing.air.of(ones) <= radio.timing.air.longest(len(ones))
    assert unpack(ones[16:], "").frame == b"\xff" * 240
    assert text in readable


def test_random_bytes_fit_the_time_that_is_allowed_for_them():
    air, rng = Hdlc(9600, 0, 0), random.Random(1)
    assert all(air.of(rng.randbytes(size)) <= air.longest(size) for size in range(20, 1000))


@pytest.mark.parametrize(
    ("air", "size", "milliseconds"),
    [
        (LoRa(250_000, 11, 5), 4, 272.4),
        (LoRa(250_000, 11, 5), 255, 2156.5),
        (LoRa(125_000, 7, 5), 50, 97.5 + 24 * 1.024),  # the usual figure has a preamble of 8
        (LoRa(125_000, 12, 5), 51, 2465.8 + 8 * 32.768),
    ],
)
def test_loras_time_on_air(air, size, milliseconds):
    assert 1000 * air.longest(size) == pytest.approx(milliseconds, abs=0.1)


def planner(with_node=False, **given):
    settings = BridgeSettings(**{"modem": "board"} | given)
    return Planner(settings, planned_timing(settings), with_node)


@pytest.mark.parametrize("modem", [TNC, {}, {"lora": {"spreading_factor": 12}}], ids=str)
@pytest.mark.parametrize("given", [{}, {"frame_bytes": 1}, {"frame_bytes": 1, "beacon_slots": 2}])
def test_beacons_take_under_a_fifth_of_the_air(modem, given):
    plan = planner(**modem, **given)
    for layout in (plan.layout(), plan.layout(guard_ms=1, latency_s=0)):
        assert 0 < plan.beacon_share(layout) < 0.2
        assert layout.lanes <= 63


def test_the_default_frame_is_cut_to_fit_and_any_other_is_refused():
    assert planner().layout().frame_bytes == 239 + 8
    assert planner(**TNC).layout().frame_bytes == 240 + 8
    assert planner(**TNC, frame_bytes=1000).layout().frame_bytes == 1008
    with pytest.raises(InputError, match="room for 239"):
        planner(frame_bytes=240)
    with pytest.raises(InputError, match="more than a minute"):
        planner(lora={"spreading_factor": 12}, duty_cycle=0.001)


@pytest.mark.parametrize("count", [10, 40, 300])
def test_one_stall_does_not_set_the_guard(count):
    jitter = Jitter()
    for delay in [0.020, 0.040] * (count // 2) + [0.9]:
        jitter.add(delay)
    assert jitter.guard_ms == (50 if count == 10 else 22)
