"""`kiss radio`: what its figures count, what it says beside them, and where it runs."""

import json
import os
import signal

import pytest

from kiss_lab import simulate, summarise
from tests.clock import family
from tests.processes import wait_until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("gnuradio")]

ALWAYS = """
import time
from node_agent import Action, Policy

class Always(Policy):
    reads_clock = True

    def choose(self, observation, slot):
        if slot == 2:
            time.sleep(self.settings.options.get("pause_s", 0))
        return Action.TX
"""


@pytest.fixture
def lone_sender(start, tmp_path):
    """Start a run of one node that transmits in every slot, with a frame or without."""
    (tmp_path / "always.py").write_text(ALWAYS)
    network = ["--nodes=1", "--seed=1", "--policy=always.py:Always", "--set=bridge.frame_bytes=16"]
    return lambda *arguments, **options: start("radio", *network, *arguments, **options)


def summary_of(run, folder):
    assert run.wait() == 0, run.stderr
    return json.loads((folder / "summary.json").read_text())


VISITORS = """
seed = 1
slots = 400
preset = "schedule"
bridge.frame_bytes = 16

[[groups]]
name = "host"

[[groups]]
name = "visitors"
nodes = 2
policy = "eb-aloha"
traffic = "medium"
mac.max_retries = 1
join = 50
join_every = 50
leave = 300
leave_every = 200
"""


def test_a_scenario_gives_the_emulators_trace_and_a_full_run_folder(kiss, start, tmp_path):
    (tmp_path / "visitors.toml").write_text(VISITORS)
    summary = summary_of(start("radio", "visitors.toml", "--out=run"), tmp_path / "run")
    emulated = simulate(tmp_path / "visitors.toml")
    for name in ("trace_sha256", "groups", "per_node", "delivered_share", "delay_p95"):
        assert summary[name] == emulated[name]
    assert summary["collision_share"] > 0
    assert summarise(tmp_path / "run") == summary

    assert kiss("export", "run", "-o", "policy.onnx").code == kiss("report", "run").code == 0
    page = (tmp_path / "run/report/report.html").read_text()
    for words in ("through GNU Radio", "visitors", summary["trace_sha256"]):
        assert words in page


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["capture"], "cannot honour channel.geometry: "),
        (["hidden-nodes"], "cannot honour channel.hidden: "),
        (["--latency-ms=5"], "needs --real-time"),
        (["--sample-rate=nan"], "--sample-rate must be"),
    ],
)
def test_what_the_air_cannot_honour_is_refused_by_name(kiss, tmp_path, arguments, cause):
    code, _, stderr = kiss("radio", *arguments)
    assert (code, cause in stderr) == (2, True)
    assert not (tmp_path / "runs").exists()


def test_an_acknowledged_empty_transmission_is_no_delivery(lone_sender, tmp_path):
    (tmp_path / "arrivals.csv").write_text("slot,node\n0,0\n")
    traffic = ["--set=traffic.file=arrivals.csv", "--set=traffic.period=10"]
    idle_settings = ["--set=options.paws_s=1", "--set=bridge.rx=ipc://elsewhere"]
    run = lone_sender("--slots=200", "--out=run", *traffic, *idle_settings)
    summary = summary_of(run, tmp_path / "run")
    (node,) = summary["per_node"]
    assert (node["attempts"], node["delivered"], summary["throughput"]) == (100, 10, 0.1)
    assert run.stdout.startswith("1 node, 200 slots")
    assert "options.paws_s has no effect" in run.stderr
    assert "bridge.rx has no effect" in run.stderr


def test_beacons_lost_in_noise_are_named_beside_the_figure(lone_sender, tmp_path):
    run = lone_sender("--slots=40", "--snr-db=5", "--set=bridge.format=dqpsk", "--out=run")
    summary = summary_of(run, tmp_path / "run")
    assert summary["lost_beacons"] > 20
    for text in summary["warnings"][0], " ".join(run.stdout.split()):
        assert "decoded no beacon" in text
        assert "--snr-db is 5" in text


def test_air_too_noisy_for_any_beacon_fails_with_that_cause(lone_sender):
    run = lone_sender("--snr-db=-10", "--set=bridge.format=dqpsk")
    assert run.wait() == 1
    assert "bridge 0 decoded no beacon" in run.stderr
    assert "--snr-db is -10" in run.stderr


def test_real_time_keeps_its_pace_and_shows_the_slots_that_a_slow_node_misses(
    lone_sender, tmp_path
):
    # Slots of just over a second leave a busy machine time. The pause is over by the second half.
    timing = ["--real-time", "--set=bridge.turnaround_ms=500", "--set=options.pause_s=3"]
    run = lone_sender("--slots=20", "--out=run", *timing)
    summary = summary_of(run, tmp_path / "run")
    assert summary["real_time"]
    assert summary["slots_per_s"] <= 1.1
    assert summary["throughput"] == 1
    assert 3 <= summary["missed_slots"] <= 5
    assert f"missed slots ({summary['missed_slots']} of 20" in " ".join(run.stdout.split())


def test_a_run_survives_a_long_tmpdir_an_odd_folder_and_a_suspension(clock, lone_sender, tmp_path):
    long = tmp_path / ("t" * 96)
    long.mkdir()
    folder = tmp_path / "-é 03:04:05 [*] %s"
    run = lone_sender(
        "--slots=1500",
        f"--out={folder.name}",
        env={"TMPDIR": str(long)},
    )
    log = folder / "nodes/0/bridge.log"
    wait_until(lambda: log.exists() and "beacon found" in log.read_text(), "the first slots")
    os.killpg(run.pid, signal.SIGSTOP)
    try:
        clock.skip(3600, family(run.pid))
        assert "run ended" not in log.read_text()
    finally:
        os.killpg(run.pid, signal.SIGCONT)
    assert summary_of(run, folder)["throughput"] == 1
    assert "node evicted" not in log.read_text()
