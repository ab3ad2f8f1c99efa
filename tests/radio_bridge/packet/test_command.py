"""`kiss bridge --modem`, on real terminals and sockets."""

import json
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager

import pytest

from kiss_base.errors import InputError
from kiss_base.stop import Stop
from radio_bridge.packet import ledger, survey
from radio_bridge.packet.line import Line
from radio_bridge.stand_ins import serving
from radio_bridge.stand_ins.hearing import who_hears_whom
from radio_bridge.stand_ins.meshcore import Boards
from radio_bridge.stand_ins.terminal import Terminal
from tests.processes import PATIENCE_S, free_port, wait_until

FAST = "--set", "bridge.lora.frequency_mhz=869.525", "--set", "bridge.lora.bandwidth_khz=500"
SHORT = "--set", "bridge.frame_bytes=20", "--set", "bridge.beacon_slots=2"


@pytest.fixture
def boards(tmp_path, monkeypatch):
    """Plugs two boards in, as `ap` and `a` in the test's folder, for the length of a `with`."""
    monkeypatch.setattr(serving, "avoid_pauses", lambda: None)

    @contextmanager
    def plugged_in():
        stop, modems = Stop(), Boards(who_hears_whom(["ap", "a"]), seed=1)
        with serving.plugged_in(tmp_path, ["ap", "a"]) as terminals:
            thread = threading.Thread(target=serving.serve, args=(modems, terminals, stop))
            thread.start()
            try:
                yield modems
            finally:
                stop.request()
                thread.join()

    return plugged_in


def test_two_boards_carry_frames_and_again_after_they_were_unplugged(
    boards, start, kiss, endpoint, tmp_path, monkeypatch
):
    often = "--set", "bridge.progress_s=0.2"
    limited = "--set", "bridge.duty_cycle=0.5", "--set", "bridge.ledger=a.json"

    def delivered():
        assert station.popen.poll() is None, station.stderr
        return max((each["delivered"] for each in station.events("progress")), default=0)

    with boards():
        access_point = start("bridge", "--modem", "ap", "--access-point", *FAST, *SHORT)
        access_point.wait_for("sending beacons")
        monkeypatch.setattr(survey, "_ENOUGH_BEACONS", 4)
        checked = kiss("bridge", "--modem", "a", "--check", "--json", *FAST)
        found = json.loads(checked.stdout)
        assert (checked.code, found["modem"], found["beacons_decoded"]) == (0, "MeshCore", 4)
        assert found["guard_ms"] > found["jitter_ms"] > 0
        station = start("bridge", "--modem", "a", "--bind", endpoint, *FAST, *often, *limited)
        start("agent", "--connect", endpoint, "--id", "a", "--policy", "eb-aloha")
        wait_until(lambda: delivered() >= 3, "frames")
    station.wait_for("modem lost; waiting for it")
    station.wait_for("beacon lost; resynchronising")
    before = delivered()
    with boards():
        wait_until(lambda: delivered() >= before + 3, "frames on the new boards")
        station.signal(signal.SIGKILL)
        station.wait()
    kept = ledger.load(tmp_path / "a.json", time.monotonic())
    assert sum(entry.frames_s for entry in kept) >= (before + 3) * 0.015


def test_a_check_sends_nothing_and_fails_without_a_beacon(boards, kiss, monkeypatch):
    monkeypatch.setattr(survey, "_LEAST_PATIENCE_S", 0)
    monkeypatch.setattr(survey, "_QUIET_S", 0.1)
    with boards() as modems:
        alone = kiss("bridge", "--modem", "a", "--check", *FAST, *SHORT)
        first = kiss("bridge", "--modem", "a", "--check", "--access-point", *FAST)
    assert (alone.code, first.code) == (1, 0)
    assert "no beacon was heard" in alone.stderr
    assert first.stdout.splitlines()[0].split() == ["Modem", "MeshCore"]
    assert not modems.boards["a"].counts["sent"]


def test_a_connection_that_breaks_is_made_again():
    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(PATIENCE_S)
        line = stack.enter_context(closing(Line(f"tcp://127.0.0.1:{server.getsockname()[1]}", 0)))
        server.accept()[0].close()
        wait_until(lambda: line.read(time.monotonic()) or line.openings == 2, "a new connection")
        with server.accept()[0] as modem:
            line.write(b"out")
            assert modem.recv(9) == b"out"
            modem.send(b"in")
            assert wait_until(lambda: line.read(0), "bytes") == b"in"


def test_a_line_that_takes_no_more_is_broken_and_not_waited_for():
    with closing(Terminal()) as terminal, closing(Line(terminal.device, 9600)) as line:
        with pytest.raises(InputError, match="another program has it open"):
            Line(terminal.device, 9600)
        for _ in range(1000):
            line.write(bytes(1000))
        assert line.descriptor is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--modem absent", "No such file"),
        ("--modem /dev/null", "not a serial device"),
        ("--modem . --check", "Is a directory"),
        ("--modem tcp://127.0.0.1:{port}", "Connection refused"),
        ("--modem tcp://127.0.0.1", "use a serial device or tcp://HOST:PORT"),
        ("--modem ipc://path", "use a serial device or tcp://HOST:PORT"),
        ("--modem a --set bridge.callsign=N0CALL-16", "may end in -0 to -15"),
        ("--modem a --set bridge.lora.bandwidth_khz=100", "must be one of"),
        ("--modem a --set bridge.lora.frequency_mhz=869525000", "less than or equal to 2500"),
        ("--modem a --set bridge.duty_cycle=10", "less than 1"),
        ("--modem a --access-point --set bridge.frame_bytes=250", "room for 239"),
    ],
)
def test_a_wrong_call_names_its_cause(kiss, endpoint, arguments, cause):
    done = kiss("bridge", "--bind", endpoint, *arguments.format(port=free_port()).split())
    assert done.code == 2
    assert cause in done.stderr


def test_a_setting_for_another_kind_of_radio_gets_a_warning(kiss):
    given = "bridge.bit_rate=9600", "bridge.threshold_db=3", "bridge.lora.power_dbm=2"
    done = kiss("bridge", "--modem=a", "--access-point", *(f"--set={each}" for each in given))
    assert all(f"{each.partition('=')[0]} has no effect" in done.stderr for each in given)
