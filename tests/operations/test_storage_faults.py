"""Real daemons whose disks fill, whose files are damaged and whose learning diverges."""

import os
import resource
import signal
import subprocess

import numpy as np
import psutil
import pytest

from channel_emulator.trace import read_records
from kiss_base.errors import RunError
from kiss_lab.settings.resolve import resolve
from node_agent.checkpoint import FILE_NAME, read_checkpoint, save_checkpoint
from node_agent.station import Station
from tests.processes import KISS, free_port, wait_until

STOPPED = "the recording has stopped, and the network goes on"
OFTEN = "--state-dir=a", "--set=agent.checkpoint_s=0.1"
POLICIES = """
import os, pathlib, time
from node_agent.policies.aloha import PAloha
from node_agent.policies.kiss import KissPolicy

class SlowDisk(PAloha):
    def __init__(self, context):
        super().__init__(context)
        os.fsync = self.sync

    def sync(self, descriptor):
        if pathlib.Path("stall").exists() and pathlib.Path("a/.checkpoint.safetensors.partial").exists():
            pathlib.Path("stalled").touch()
            time.sleep(600)

class Poisoned(KissPolicy):
    def train(self, updates):
        if pathlib.Path("poison").exists():
            self._state.posterior[0] = float("nan")
        super().train(updates)
"""  # noqa: E501


@pytest.fixture
def checkpoint(tmp_path):
    (tmp_path / "faulty.py").write_text(POLICIES)
    return tmp_path / "a" / FILE_NAME


def learner():
    return Station("a", 1, resolve({"preset": "lite"}).for_node())


def test_slots_go_on_during_a_save_and_a_kill_in_it_loses_nothing(net, tmp_path, checkpoint):
    net.emulator("--set=emulator.timeout_s=2")
    agent = net.agent("a", "--policy=faulty:SlowDisk", *OFTEN)
    wait_until(checkpoint.exists, "a checkpoint")
    (tmp_path / "stall").touch()
    wait_until((tmp_path / "stalled").exists, "a save to stall")
    before = checkpoint.read_bytes()
    net.runs_with("a", slots=200)
    agent.signal(signal.SIGKILL)
    agent.wait()
    assert checkpoint.read_bytes() == before

    (tmp_path / "stall").unlink()
    again = net.agent("a", "--policy=faulty:SlowDisk", *OFTEN)
    again.wait_for("resumed")
    again.signal(signal.SIGTERM)
    assert again.wait() == 0
    left = {path.name for path in checkpoint.parent.iterdir()}
    assert left == {".lock", FILE_NAME, "learning.json"}


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    ],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_checkpoint_is_named_and_kept(net, checkpoint, damage):
    checkpoint.parent.mkdir()
    save_checkpoint(learner(), checkpoint)
    damaged = damage(checkpoint.read_bytes())
    checkpoint.write_bytes(damaged)
    agent = net.agent("a", "--policy=kiss", "--state-dir=a")
    assert agent.wait() == 2
    assert f"a/{FILE_NAME} is damaged" in agent.stderr
    assert checkpoint.read_bytes() == damaged


def test_diverged_learning_stops_its_node_alone_and_is_never_saved(net, tmp_path, checkpoint):
    emulator = net.emulator()
    agent, _ = net.agent("a", "--policy=faulty:Poisoned", *OFTEN), net.agent("b")
    net.runs_with("ab")
    wait_until(checkpoint.exists, "a checkpoint")
    (tmp_path / "poison").touch()
    assert agent.wait() == 1
    assert "learning diverged" in agent.stderr.splitlines()[-1]
    assert np.isfinite(read_checkpoint(checkpoint).state["policy"]["mean"]).all()
    net.runs_with("b")
    assert not emulator.events("node evicted")


def test_weights_that_are_not_finite_never_replace_a_checkpoint(tmp_path):
    station, path = learner(), tmp_path / FILE_NAME
    save_checkpoint(station, path)
    before = path.read_bytes()
    station.policy._state.posterior[0, 0] = np.inf
    with pytest.raises(RunError, match="mean is not finite"):
        save_checkpoint(station, path)
    assert path.read_bytes() == before


def on_small_disk(folder, size, first="true"):
    """The `kiss` command in a mount namespace of its own, so that the disk goes when it does."""
    folder.mkdir()
    shell, mount = ["unshare", "--mount", "sh", "-c"], f"mount -t tmpfs -o size={size} tmpfs"
    if subprocess.run([*shell, f"{mount} {folder}"], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    return [*shell, f'{mount} {folder} && {{ {first}; exec "$@"; }}', "sh", *KISS]


def fill(filler):
    with filler.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):  # noqa: PT012
        while True:
            file.write(bytes(4096))


def test_a_standing_network_starts_runs_and_stops_on_a_full_disk(net, http, tmp_path):
    full, port = on_small_disk(tmp_path / "runs", "4m", "cat /dev/zero >runs/filler"), free_port()
    emulator = net.emulator("--runs=runs", "--slot-ms=5", f"--metrics={port}", command=full)
    agent = net.agent("a")
    net.runs_with("a")
    assert "No space left on device" in emulator.wait_for(STOPPED)["cause"]
    assert "NOT RECORDING" in net.status()["state"]
    wait_until(lambda: http.metrics(port)["kiss_emulator_unrecorded_slots_total"], "a count")
    assert http.metrics(port)["kiss_emulator_recording"] == 0

    inside = tmp_path.joinpath(f"/proc/{emulator.pid}/cwd/runs")
    (inside / "filler").unlink()
    resumed = emulator.wait_for("recording again")
    wait_until(lambda: http.metrics(port)["kiss_emulator_recording"], "the metric to follow")
    (folder,) = inside.iterdir()
    assert next(read_records(folder)).slot == resumed["slot"] == resumed["unrecorded_slots"]

    fill(inside / "filler")
    wait_until(lambda: "NOT RECORDING" in net.status()["state"], "the disk to be full again")
    net.runs_with("a")
    emulator.signal(signal.SIGTERM)
    assert emulator.wait() == 0
    assert "could not be recorded" in " ".join(emulator.stdout.split())
    assert len(agent.events("joined")) == 1


def test_an_agent_rides_out_a_full_disk(net, tmp_path, checkpoint):
    command = on_small_disk(tmp_path / "a", "64k")
    net.emulator()
    agent = net.agent("a", *OFTEN, command=command)
    agent.wait_for("joined")
    inside = tmp_path.joinpath(f"/proc/{agent.pid}/cwd/a")
    saved, filler = inside / FILE_NAME, inside / "filler"
    wait_until(saved.exists, "a checkpoint")

    def slots_saved():
        return sum(read_checkpoint(saved).state["result_counts"])

    failures = wait_until(lambda: fill(filler) or agent.events("checkpoint not saved"), "a failure")
    assert failures[0]["cause"] == "No space left on device"
    stale = slots_saved()
    net.runs_with("a")
    filler.unlink()
    wait_until(lambda: slots_saved() > stale, "a new checkpoint")


def limit_files(process, size):
    psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (size, size))


def test_an_agent_that_cannot_save_at_exit_fails_and_keeps_the_old_checkpoint(net, checkpoint):
    checkpoint.parent.mkdir()
    save_checkpoint(learner(), checkpoint)
    before = checkpoint.read_bytes()
    agent = net.agent("a", "--policy=kiss", "--state-dir=a")
    agent.wait_for("agent started")
    limit_files(agent, len(before) // 2)
    agent.signal(signal.SIGTERM)
    assert agent.wait() == 1
    assert f"cannot save a/{FILE_NAME}" in agent.stderr
    assert checkpoint.read_bytes() == before


@pytest.mark.parametrize("flags", [(), ("--slot-ms=2",)], ids=["lockstep", "real time"])
def test_a_planned_run_that_cannot_write_fails_and_its_trace_opens(net, tmp_path, flags):
    emulator, _ = net.emulator("--out=run", "--slots=100000000", *flags), net.agent("a")
    emulator.wait_for("nodes joined")
    flushed = wait_until(lambda: sum(1 for _ in read_records(tmp_path / "run")), "a flush")
    limit_files(emulator, (tmp_path / "run/trace.arrows").stat().st_size + 1000)
    assert emulator.wait() == 1
    assert "cannot write run/trace.arrows" in emulator.stderr
    slots = [record.slot for record in read_records(tmp_path / "run")]
    assert slots == list(range(max(len(slots), flushed)))


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_log_that_cannot_be_written_stops_nothing(net):
    unlogged = ["sh", "-c", 'exec "$@" 2>/dev/full', "sh", *KISS]
    net.emulator(command=unlogged)
    net.agent("a", command=unlogged)
    net.runs_with("a")
