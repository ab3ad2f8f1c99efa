"""What each kind of modem is told, and what it is never told."""

import random
import struct

import pytest

from kiss_base.errors import InputError
from kiss_base.kiss_framing import Command, Deframer, encode
from radio_bridge.packet.transceiver import Transceiver
from radio_bridge.packet.wire import Data
from radio_bridge.settings import BridgeSettings

TNC = {"callsign": "N0CALL", "tx_delay_ms": 120, "tx_tail_ms": 30}
LORA = {"lora": {"frequency_mhz": 869.525, "spreading_factor": 9, "power_dbm": 14}}
TUNING = struct.pack("<IIBB", 869_525_000, 125_000, 9, 5)
RNODE_QUESTION, RNODE_ANSWER = b"\x08\x73", b"\xc0\x08\x46\xc0"


class Bench:
    def __init__(self, **settings):
        self.radio = Transceiver(BridgeSettings(modem="modem", **settings))
        self.modem, self.now = self.radio.modem, 0

    def run(self, seconds, data=b""):
        """The frames that the modem is sent, if it says `data` every tenth of a second."""
        for _ in range(round(10 * seconds)):
            self.radio.receive(data, self.now / 10)
            self.now += 1
        return list(Deframer(print).feed(self.modem.take_output()))


def reports(tuning):
    return encode(Command.SET_HARDWARE, b"\x8b" + tuning)


@pytest.mark.parametrize("settings", [TNC, LORA, {}], ids=str)
def test_an_rnode_that_is_slow_to_start_is_refused_and_never_retuned(settings):
    bench = Bench(**settings)
    sent = bench.run(2.5)
    assert not bench.radio.send(Data(0, 0, 1, b""), 2.5)
    with pytest.raises(InputError, match="is an RNode"):
        bench.run(0.1, RNODE_ANSWER)
    bench.modem.hand_back()
    assert RNODE_QUESTION in sent
    # It takes 1 to 5 for its tuning, and a 0 or a 1 after 6 for switching its radio.
    assert all(frame[0] == 8 or (frame[0] == 6 and min(frame[1:]) > 1) for frame in sent)
    assert not bench.modem.take_output()


def test_a_tnc_has_its_random_access_turned_off_again_and_again_and_on_at_the_end():
    parameters = [b"\x05\x01", b"\x02\xff", b"\x03\x00", b"\x01\x0c", b"\x04\x03"]
    bench = Bench(**TNC)
    assert [frame for frame in bench.run(4) if frame != RNODE_QUESTION] == parameters
    assert bench.run(10) == parameters
    assert bench.run(0.1, b"\xc0cmd:\xc0") + bench.run(1) == parameters  # it has started again
    bench.modem.hand_back()
    assert bench.run(0) == [b"\x05\x00", b"\x02\x3f", b"\x03\x0a"]


def test_packets_from_a_tncs_second_radio_are_ignored():
    bench = Bench(**TNC)
    bench.run(4, encode(0x10, b"theirs"))
    assert not bench.radio.drops.counts


def test_garbage_with_no_delimiter_is_reported_too():
    bench = Bench(**TNC)
    bench.run(4, b"\xfe" * 1000)
    assert bench.radio.drops.counts["modem_garbage"]


def test_a_board_is_tuned_and_is_ready_only_once_it_confirms():
    bench = Bench(**LORA)
    sent = bench.run(0.5, reports(bytes(10)))
    assert sent.count(b"\x06\x09" + TUNING) == sent.count(b"\x06\x0a\x0e") == 1
    assert not bench.modem.is_ready
    assert {b"\x05\x01", b"\x01\x00"} <= set(bench.run(0.1, reports(TUNING)))
    assert bench.modem.is_ready


def test_a_board_that_stops_answering_is_sent_no_packet():
    bench = Bench(**LORA)
    bench.run(1, reports(TUNING))
    assert bench.radio.send(Data(0, 0, 1, b""), 1)
    bench.run(1.2)
    assert not bench.radio.send(Data(0, 0, 1, b""), 2.2)
    bench.run(2)
    assert not bench.modem.is_ready


def test_without_settings_a_board_keeps_the_tuning_that_it_had_even_through_a_reset():
    bench = Bench()
    bench.run(2, reports(TUNING))
    assert bench.radio.timing.air.spreading_factor == 9
    assert b"\x06\x09" + TUNING in bench.run(0.1, reports(bytes(10)))


@pytest.mark.parametrize(
    ("answer", "advice"),
    [(b"\x8b" + bytes(10), "set bridge.lora.frequency_mhz"), (b"DIREWOLF 1.6", "bridge.callsign")],
)
def test_a_modem_that_needs_settings_says_which(answer, advice):
    with pytest.raises(InputError, match=advice):
        Bench().run(1, encode(Command.SET_HARDWARE, answer))


@pytest.mark.parametrize("settings", [TNC, LORA], ids=str)
def test_random_frames_do_no_harm(settings):
    bench, rng = Bench(**settings), random.Random(1)
    bench.run(4, reports(TUNING))
    for _ in range(2000):
        code = rng.choice([b"", b"\x8b", b"\xf1", b"\xf8", b"\xf9", b"\xd0", b"\xd8"])
        frame = encode(rng.choice([0, 6, 7]), code + rng.randbytes(rng.randrange(12)))
        assert bench.radio.receive(frame, 4) == []
    bench.run(3, reports(TUNING))
    assert bench.modem.is_ready
