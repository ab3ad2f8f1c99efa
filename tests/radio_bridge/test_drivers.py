"""Loading a user's driver, and the emulator driver against a scripted channel."""

import time

import pytest

from kiss_base.sockets import bound
from radio_bridge import Report
from radio_bridge.driver import carry_out
from radio_bridge.emulator_radio import EmulatorRadio
from radio_bridge.registry import open_radio
from radio_bridge.settings import BridgeSettings
from slot_protocol import Act, Feedback, Reason, Refused, Result, Welcome, decode_from_node, encode
from tests.processes import wait_until

PLAIN_DRIVER = """
class Plain:
    slot_us, max_frame_bytes, waitables = 0, 8, ()
    def poll(self, now): return []
    def act(self, transmit, frame): self.did = transmit, frame
    def close(self): pass
"""


def test_a_driver_in_a_file_needs_no_note_queue(tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN_DRIVER)
    radio = open_radio(BridgeSettings(driver=f"{tmp_path}/plain.py:Plain"))
    carry_out(radio, Act(0, True, b"x", waited=1, offered=2, dropped=1))
    assert radio.did == (True, b"x")


class Script:
    """The channel's end of an emulator driver that has been welcomed to slot 7."""

    def __init__(self, socket, radio):
        self.socket, self.radio = socket, radio
        self.join = self.hear()
        assert self.report_of(Welcome(7)) == [Report(Result.MISSED)]

    def hear(self):
        assert self.socket.poll(60_000)
        self.peer, data = self.socket.recv_multipart()
        return decode_from_node(data)

    def report_of(self, message):
        self.socket.send_multipart([self.peer, encode(message)])
        wait_until(lambda: self.radio.waitables[0].poll(0), "the message")
        return self.radio.poll(0)


@pytest.fixture
def script(endpoint, opened):
    with bound(endpoint) as socket:
        yield Script(socket, opened(EmulatorRadio(endpoint)))


def test_the_emulator_driver_repeats_the_whole_action_and_makes_none_up(script):
    script.radio.poll(time.monotonic() + 100)
    carry_out(script.radio, Act(0, True, b"x", 3, 2, 1))
    script.radio.poll(time.monotonic() + 100)
    assert script.hear() == script.hear() == Act(7, True, b"x", 3, 2, 1)
    assert script.report_of(Feedback(7, Result.ACK)) == [Report(Result.ACK)]


def test_the_emulator_driver_joins_a_restarted_channel(script):
    assert script.report_of(Refused(Reason.NOT_JOINED)) == []
    assert script.hear() == script.join
    assert script.report_of(Welcome(0)) == [Report(Result.MISSED)]
    script.radio.act(False, None)
    assert script.hear() == Act(0, False)
