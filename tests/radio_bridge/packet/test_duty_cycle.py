"""No hour holds more than the allowed share, whatever happens to the bridge."""

import json
import random
import time
from functools import partial
from pathlib import Path

import pytest

from kiss_base.errors import InputError
from radio_bridge.packet import ledger
from radio_bridge.packet.duty_cycle import HOUR_S, DutyCycle
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result
from tests.radio_bridge.packet.desk import Desk, every


def busiest_hour(sent):
    return max(
        sum(seconds for at, seconds in sent if start <= at < start + HOUR_S) for start, _ in sent
    )


@pytest.mark.parametrize("crashes", [0, 0.002])
def test_a_greedy_sender_gets_nearly_its_share_of_any_hour_and_no_more(
    tmp_path, monkeypatch, crashes
):
    monkeypatch.setattr(ledger, "write_atomically", Path.write_bytes)  # no wait for the disk
    path, rng, sent = tmp_path / "ledger.json", random.Random(1), []

    def start(now):
        return DutyCycle(0.01, ledger.load(path, now), partial(ledger.save, path))

    duty_cycle = start(0)
    for now in range(0, 3 * 3600, 5):
        if rng.random() < crashes:
            duty_cycle = start(now)
        if duty_cycle.spend(seconds := rng.uniform(0.1, 0.6), now):
            sent.append((now, seconds))
    assert 34 < busiest_hour(sent) <= 36
    assert sum(seconds for _, seconds in sent) > 0.9 * 3 * 36


def test_a_crash_after_every_packet_gains_nothing(tmp_path):
    path = tmp_path / "ledger.json"
    spent = [
        DutyCycle(0.001, ledger.load(path, now), partial(ledger.save, path)).spend(0.5, now)
        for now in range(12)
    ]
    assert spent == [True] * 7 + [False] * 5


def test_nothing_is_sent_if_the_ledger_cannot_be_saved():
    def full_disk(*_):
        raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        DutyCycle(0.1, [], full_disk).spend(1, 0)


def test_frames_leave_the_beacons_their_part():
    duty_cycle = DutyCycle(0.01, [], lambda *_: None, frames_part=0.5)
    assert sum(duty_cycle.spend(1, 0) for _ in range(40)) == 18
    assert sum(duty_cycle.spend(1, 0, is_beacon=True) for _ in range(40)) == 18


@pytest.mark.parametrize(
    ("boot", "hours_by_the_date", "spent_s"),
    [(None, 2, 5), (None, -2, 5), ("other", 0.5, 5), ("other", -2, 5), ("other", 2, 0)],
)
def test_the_date_counts_only_across_a_reboot(tmp_path, boot, hours_by_the_date, spent_s):
    path = tmp_path / "ledger.json"
    with ledger.kept_duty_cycle(path, 0.01) as duty_cycle:
        assert duty_cycle.spend(5, time.monotonic())
    saved = json.loads(path.read_text())
    saved["unix_time"] -= hours_by_the_date * HOUR_S
    path.write_text(json.dumps(saved | {"boot": boot or saved["boot"]}))
    with ledger.kept_duty_cycle(path, 0.01) as duty_cycle:
        assert duty_cycle.spent_s(time.monotonic()) == spent_s


@pytest.mark.parametrize("text", [b"", b"notes", b"{}", b"\xff\xfe", b"[" * 5000])
def test_a_file_that_is_no_ledger_is_refused_and_kept(tmp_path, text):
    (path := tmp_path / "file").write_bytes(text)
    with pytest.raises(InputError, match="not a duty"), ledger.kept_duty_cycle(path, 0.1):
        pass
    assert path.read_bytes() == text


def test_two_bridges_cannot_share_a_ledger(tmp_path):
    keep = partial(ledger.kept_duty_cycle, tmp_path / "new/ledger.json", 0.1)
    with keep(), pytest.raises(InputError, match="another bridge"), keep():
        pass


def test_each_modem_has_a_ledger_of_its_own_in_the_folder_for_state(monkeypatch):
    def path(modem):
        return str(ledger.ledger_path(BridgeSettings(modem=modem)))

    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", "/user")
    assert path("/dev/ttyUSB0") == "/user/kiss-mac/%2Fdev%2FttyUSB0.json"
    monkeypatch.setenv("STATE_DIRECTORY", "/service")
    assert path("tcp://tnc:8001") == "/service/tcp%3A%2F%2Ftnc%3A8001.json"


def test_beacons_are_spaced_to_fit_and_a_station_that_has_spent_its_share_only_listens():
    desk = Desk()
    a = desk.start("a", every(1, 0, 247), {"duty_cycle": 0.0002})
    ap = desk.start("ap", settings={"duty_cycle": 0.01}, access_point=True)
    desk.run(60)
    assert 0.008 * 60 < ap.transceiver.duty_cycle.spent_s(60) <= 0.01 * 60
    assert a.sent == 6  # of 106 ms each, in 720 ms
    assert set(a.results(20)) == {Result.MISSED}
    assert a.faults["duty_cycle_spent"]
    assert a.radio.trouble is None
