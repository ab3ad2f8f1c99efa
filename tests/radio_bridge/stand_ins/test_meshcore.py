"""The LoRa boards, on a clock that the tests turn."""

import struct

import pytest

from kiss_base.kiss_framing import encode
from radio_bridge.stand_ins.hearing import who_hears_whom
from radio_bridge.stand_ins.lora import Tuning
from radio_bridge.stand_ins.meshcore import Boards, time_on_air

FAST = Tuning(869_525_000, 250_000, 7, 5)
TUNE = b"\xc0\x06\x09" + struct.pack("<IIBB", *FAST) + b"\xc0"
AT_ONCE = b"\xc0\x05\x01\xc0\xc0\x01\x00\xc0"
TX_DONE, TX_BUSY = b"\xc0\x06\xf8\x01\xc0", b"\xc0\x06\xf1\x07\xc0"
SIGNAL = b"\xc0\x06\xf9\x28\xba\xc0"


class Desk:
    def __init__(self, hidden=(), setup=TUNE + AT_ONCE):
        self.boards = Boards(who_hears_whom(["ap", "a", "b"], hidden), seed=1)
        self.now = 0.0
        self.play(*((0, name, setup) for name in self.boards.boards))

    def play(self, *writes):
        """Each write is (seconds from now, board, bytes). Returns what each host then reads."""
        for delay, name, data in writes:
            self.boards.write(name, data, self.now + delay)
        read, self.took = dict.fromkeys(self.boards.boards, b""), {}
        while (due := self.boards.next_due) < self.now + 100:
            for name, data in self.boards.advance(due):
                read[name] += data
                self.took[name] = due - self.now
        self.now += 100
        return read


@pytest.mark.parametrize(
    ("factor", "khz", "preamble", "milliseconds"),
    [
        (7, 500, 8, [7.7, 14.1, 24.4, 99.9]),
        (7, 125, 8, [31.0, 56.6, 97.5, 399.6]),
        (11, 250, 16, [272.4, 395.3, 641.0, 2156.5]),
        (12, 125, 8, [827.4, 1318.9, 2302.0, 9019.4]),
    ],
)
def test_time_on_air_is_that_of_semtechs_formula(factor, khz, preamble, milliseconds):
    tuning = Tuning(bandwidth_hz=1000 * khz, spreading_factor=factor)
    found = [1000 * tuning.time_on_air(size, preamble) for size in (4, 20, 50, 255)]
    assert found == pytest.approx(milliseconds, abs=0.06)


def test_a_packet_takes_its_airtime_two_serial_lines_and_two_usb_delays():
    desk, frame, beyond = Desk(), encode(0, b"\xc0\xdb" + bytes(198)), []
    for _ in range(300):
        read = desk.play((0, "a", frame))
        assert read == {"a": TX_DONE, "ap": frame + SIGNAL, "b": frame + SIGNAL}
        lines = (2 * len(frame) + len(SIGNAL)) * 10 / 115_200
        beyond.append(1000 * (desk.took["ap"] - time_on_air(FAST, 200) - lines))
    assert 2 <= min(beyond) < 5
    assert 29 < max(beyond) <= 32


def test_a_board_holds_one_frame_and_refuses_a_long_one():
    desk = Desk()
    read = desk.play((0, "a", encode(0, b"one") + encode(0, b"two")))
    assert (read["a"], read["ap"]) == (TX_BUSY + TX_DONE, encode(0, b"one") + SIGNAL)
    assert not any(desk.play((0, "a", encode(0, bytes(256)))).values())


def test_packets_that_overlap_are_lost_and_a_sender_hears_nothing():
    frame = encode(0, bytes(100))
    read = Desk().play((0, "a", frame), (0.07, "b", frame))
    assert read == {"a": TX_DONE, "b": TX_DONE, "ap": b""}


def test_hidden_boards_neither_hear_nor_disturb_each_other():
    desk, frame = Desk(hidden=[["a"], ["b"]]), encode(0, bytes(100))
    assert desk.play((0, "a", frame)) == {"a": TX_DONE, "ap": frame + SIGNAL, "b": b""}
    read = desk.play((0, "ap", frame), (0, "a", frame))
    assert read == {"ap": TX_DONE, "a": TX_DONE, "b": frame + SIGNAL}


@pytest.mark.parametrize(("hidden", "received"), [((), 2), ([["a"], ["b"]], 0)])
def test_its_own_csma_waits_only_for_what_it_hears(hidden, received):
    desk, frame = Desk(hidden, TUNE + b"\xc0\x01\x00\xc0\x02\xff\xc0"), encode(0, bytes(200))
    assert desk.play((0, "a", frame), (0.05, "b", frame))["ap"].count(frame) == received


def test_a_reboot_forgets_the_tuning_and_brings_back_the_delay():
    desk = Desk()
    assert desk.play((0, "a", b"\xc0\x06\x18\xc0"))["a"] == b"\xc0\x06\xf0\xc0"
    assert desk.play((0, "a", b"\xc0\x06\x0b\xc0"))["a"] == encode(6, b"\x8b" + bytes(10))
    assert desk.play((0, "a", encode(0, b"hello"))) == {"a": TX_DONE, "ap": b"", "b": b""}
    assert desk.took["a"] > 0.5 + time_on_air(Tuning(), 5)


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (b"\x17", b"\x97"),
        (b"\x0b", b"\x8b" + struct.pack("<IIBB", *FAST)),
        (b"\x0f\x32", b"\x8f" + struct.pack("<I", 61)),
        (b"\x19\x00", b"\x9a\x00"),
        (b"\x09\x01", b"\xf1\x01"),
        (b"\x7f", b"\xf1\x05"),
    ],
)
def test_hardware_requests_are_answered_though_they_come_in_pieces(request_, answer):
    pieces = [(0, "a", bytes([byte])) for byte in b"noise" + encode(6, request_)]
    assert Desk().play(*pieces)["a"] == encode(6, answer)
