"""Whole networks on the stand-ins, in real time. Wide guards leave a busy machine room."""

import json
import os
import select
import shutil
import signal
import subprocess
from contextlib import ExitStack

import psutil
import pyarrow.parquet as pq
import pytest

from kiss_lab import summarise
from kiss_lab.runners.modem_air import BRIDGE_DEFAULTS
from kiss_lab.settings.nested import flattened
from radio_bridge.stand_ins.lora import Tuning
from radio_bridge.stand_ins.meshcore import time_on_air
from testbed.network import network, what_is_missing
from testbed.random_access import aloha_on_lora
from tests.processes import PATIENCE_S, wait_until

needs_direwolf = pytest.mark.skipif(
    not shutil.which("direwolf"), reason="Debian's direwolf is not installed"
)
MODEMS = [pytest.param("direwolf", marks=needs_direwolf), "lora"]

# Both send in every slot, and one leaves. Frames outlast the guard, so a late one collides too.
RIVALS = """
seed = 1
slots = 48
policy = "p-aloha"
p_aloha.p = 1.0
bridge = { guard_ms = 120, beacon_slots = 4, frame_bytes = 160 }
groups = [{ name = "stays" }, { name = "leaves", leave = 20 }]
"""


@pytest.mark.slow
@pytest.mark.parametrize("modem", MODEMS)
def test_two_senders_collide_and_one_alone_gets_through(kiss, start, tmp_path, modem):
    (tmp_path / "rivals.toml").write_text(RIVALS)
    run = start("radio", "rivals.toml", f"--modem={modem}", "--out=run", "--json")
    assert run.wait() == 0, run.stderr
    assert "no effect" not in run.stderr
    summary = json.loads(run.stdout)
    assert summary == summarise(tmp_path / "run")
    slots = pq.read_table(tmp_path / "run/trace.parquet").to_pylist()
    contested = [slot for slot in slots if len(slot["senders"]) == 2]
    assert len(contested) >= 5
    assert sum(bool(slot["delivered"]) for slot in contested) <= len(contested) / 4
    assert summary["throughput"] >= 0.5
    assert (summary["modem"], summary["lanes"], summary["frame_bytes"]) == (modem, 6, 160)
    assert 2000 < summary["capacity_bit_s"] < 8 * 160 / 0.25
    assert kiss("report", "run").code == 0
    page = (tmp_path / "run/report/report.html").read_text()
    assert {"direwolf": "through Direwolf", "lora": "for LoRa boards"}[modem] in page


@pytest.mark.slow
@needs_direwolf
def test_a_ping_and_a_kissutil_frame_cross_direwolf(start, socket_dir, tmp_path):
    if missing := what_is_missing("kissutil"):
        pytest.skip(missing)
    start("radio", "--modem=direwolf", "--nodes=2", f"--devices={socket_dir}").wait_for(
        "modems ready"
    )
    own = [f"--set=bridge.{k}={v}" for k, v in flattened(BRIDGE_DEFAULTS["direwolf"]).items()]
    slots = "--set=bridge.guard_ms=120", "--set=bridge.beacon_slots=4"
    start("bridge", f"--modem={socket_dir}/ap", "--access-point", *own, *slots)
    with network("ab") as net:
        agents = []
        for port, host in enumerate(net.hosts):
            endpoint = f"ipc://{socket_dir}/node{port}"
            start("bridge", f"--modem={socket_dir}/{port}", f"--bind={endpoint}", *own)
            node = "--preset=robust", "--set=robust.cycle=48", "--seed=1", "--tnc=8001"
            agents.append(net.start_agent(host, *node, f"--connect={endpoint}"))
        for host, agent in zip(net.hosts, agents, strict=True):
            net.wait_for_log(agent, '"joined"')
            host.add_addresses()
        a, b = net.hosts
        assert "64 bytes from" in a.run("ping", "-c", 1, "-i", 10, "-w", 170, b.ipv4)

        (heard := tmp_path / "heard").mkdir()
        kissutil = "kissutil", "-h", "127.0.0.1", "-p", 8001
        with (
            subprocess.Popen(b.inside(*kissutil, "-o", heard), stdin=subprocess.PIPE),
            subprocess.Popen(a.inside(*kissutil), stdin=subprocess.PIPE, bufsize=0) as sender,
        ):
            for agent in agents:
                net.wait_for_log(agent, "TNC client connected")
            # Nothing confirms such a frame, and a busy listener may miss one.
            sender.stdin.write(3 * b"N0CALL-1>APRS:>hello\n")
            text = wait_until(lambda: [t for f in heard.iterdir() if (t := f.read_text())], "it")
        assert text[0] == "[0] N0CALL-1>APRS:>hello\n"


@needs_direwolf
def test_direwolfs_open_no_port_and_the_end_of_one_is_reported(start, tmp_path):
    air = start("radio", "--modem=direwolf", "--nodes=1", "--devices=desk")
    assert air.wait_for("modems ready")["devices"] == ["desk/ap", "desk/0"]
    modems = psutil.Process(air.pid).children()
    assert [modem.net_connections() for modem in modems] == [[], []]
    modems[0].kill()
    assert (air.wait(), " ended, and last printed" in air.stderr) == (1, True)
    assert not modems[1].is_running()
    assert not list((tmp_path / "desk").iterdir())


def test_hidden_boards_do_not_hear_each_other(start, tmp_path):
    hidden = "--set=channel.hidden=[[0], [1]]"
    start("radio", "--modem=lora", "--devices=desk", hidden).wait_for("modems ready")
    with ExitStack() as stack:
        ports = {}
        for name in "ap", "0", "1":
            ports[name] = os.open(tmp_path / "desk" / name, os.O_RDWR | os.O_NOCTTY)
            stack.callback(os.close, ports[name])

        def read(name):
            assert select.select([ports[name]], [], [], PATIENCE_S)[0]
            return os.read(ports[name], 100)

        os.write(ports["0"], b"\xc0\x00first\xc0")
        assert b"first" in read("ap")
        os.write(ports["ap"], b"\xc0\x00second\xc0")
        assert read("1").startswith(b"\xc0\x00second")


def test_devices_are_never_taken_over_and_go_with_their_modems(kiss, start, tmp_path):
    air = start("radio", "--modem=lora", "--devices=desk", "--preset=lite")
    air.wait_for("modems ready")
    assert "which ignore preset" in air.stderr
    code, _, stderr = kiss("radio", "--modem=lora", "--devices=desk")
    assert (code, "desk/ap exists" in stderr) == (2, True)
    assert (tmp_path / "desk/ap").is_char_device()
    air.signal(signal.SIGINT)
    assert (air.wait(), list((tmp_path / "desk").iterdir())) == (0, [])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--modem=/dev/ttyUSB0", "use `kiss bridge --modem`"),
        ("--devices=desk", "--devices needs --modem"),
        ("--modem=lora --devices=desk --out=run", "--out cannot go with --devices"),
        ("--modem=lora --snr-db=5", "--snr-db cannot go with --modem lora"),
        ("--modem=lora --sample-rate=1e5", "--sample-rate cannot go"),
        ("--modem=lora --nodes=33", "at most 32 nodes"),
        ("--modem=lora capture", "cannot honour channel.geometry"),
        ("--modem=lora --set=bridge.frame_bytes=250", "has room for"),
        pytest.param("--modem=direwolf --set=bridge.bit_rate=300", "1200 or", marks=needs_direwolf),
    ],
)
def test_what_the_modems_cannot_honour_is_refused_by_name(kiss, tmp_path, arguments, cause):
    code, _, stderr = kiss("radio", *arguments.split())
    assert (code, cause in stderr) == (2, True), stderr
    assert not list(tmp_path.iterdir())


def test_without_direwolf_the_error_says_how_to_get_it(kiss, monkeypatch):
    monkeypatch.setenv("PATH", "")
    code, _, stderr = kiss("radio", "--modem=direwolf")
    assert (code, "apt install direwolf" in stderr) == (2, True)


def test_aloha_on_the_boards_gives_the_textbooks_throughput():
    tuning = Tuning(bandwidth_hz=125_000, spreading_factor=9)
    goodput = aloha_on_lora(30, tuning, 200, load=0.5, seconds=10_000, seed=1)
    assert goodput * time_on_air(tuning, 200) / 1600 == pytest.approx(0.184, abs=0.012)
