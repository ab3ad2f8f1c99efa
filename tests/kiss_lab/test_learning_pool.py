"""A run in one process trains large networks on several threads, and nothing else changes."""

import _thread
import copy
import os
import threading
import time
from unittest.mock import Mock

import pytest

from kiss_base.errors import InputError, RunError
from kiss_base.stop import Stop
from kiss_lab import simulate
from kiss_lab.runners import learning_pool
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import with_values
from kiss_lab.sweep import local
from kiss_lab.sweep.worker import Saving, execute
from node_agent.policies.kiss import KissPolicy
from node_agent.station import Station
from tests.node_agent.learner.cases import learned_bytes

pytest.importorskip("node_agent.learner._fused", exc_type=ImportError)

# Learning starts in slot 128.
PAPER = {"preset": "paper", "nodes": 3, "slots": 140, "seed": 1, "learner.epsilon": 0.1}
SMALL = {"preset": "lite", "slots": 150, "seed": 1, "learner.updates": 3, "learner.epsilon": 0.1}
MIXED = SMALL | {
    "traffic": "medium",
    "channel.ack_loss": 0.2,
    "groups": [
        {"nodes": 3},
        {"policy": "eb-aloha"},
        {"nodes": 2, "join": 40, "join_every": 20},
        {"nodes": 2, "leave": 80, "leave_every": 21},
    ],
}


class Derived(KissPolicy):
    pass


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(learning_pool, "_LEAST_UPDATE_SIZE", 1)


@pytest.fixture
def trainers(monkeypatch):
    """The threads that have trained. Each pauses, so that a busy machine lets the others start."""
    seen, train = set(), Station.train

    def watched(station, updates):
        seen.add(threading.current_thread())
        time.sleep(0.001)
        train(station, updates)

    monkeypatch.setattr(Station, "train", watched)
    return seen


def network_of(settings):
    return Network(plan_run(with_values({}, settings)))


def helpers():
    return [each for each in threading.enumerate() if each.name.startswith("kiss-learning")]


def outcome(network, threads):
    records = []
    with network.on_threads(threads):
        while not network.finished:
            records.append(network.step())
    learners = [each for each in network.stations if isinstance(each.policy, KissPolicy)]
    learned = [learned_bytes(each.policy._state) for each in learners]
    return records, learned, [(each.updates, each.curve_so_far()) for each in learners]


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_change_neither_the_trace_nor_what_is_learned(threads, trainers):
    expected = outcome(network_of(PAPER), 1)
    assert trainers == {threading.main_thread()}
    assert outcome(network_of(PAPER), threads) == expected
    assert 1 < len(trainers) <= threads
    assert not helpers()


@pytest.mark.parametrize("threads", [2, 5, 100])
def test_nodes_may_come_and_go_among_other_policies(threads, any_size, trainers):
    assert outcome(network_of(MIXED), threads) == outcome(network_of(MIXED), 1)
    assert len(trainers) > 1


def test_a_network_can_be_copied_and_stepped_after_its_threads(any_size):
    def copied(threads):
        network = network_of(MIXED)
        with network.on_threads(threads):
            for _ in range(100):
                network.step()
        return outcome(copy.deepcopy(network), 1)

    assert copied(2) == copied(1)


def test_a_run_on_threads_resumes_from_its_checkpoint(any_size, tmp_path, monkeypatch):
    given, step, stepped = with_values({}, SMALL | {"nodes": 3, "slots": 60}), Network.step, []
    saving = Saving(tmp_path / "unfinished", 1e-9)

    def mortal_step(network):
        stepped.append(network.slot)
        if len(stepped) == 50:
            raise MemoryError
        return step(network)

    whole = execute(given, tmp_path / "whole", True, {})
    monkeypatch.setattr(Network, "step", mortal_step)
    execute(given, tmp_path / "first" / "job", True, {}, saving, threads=2)
    resumed = execute(given, tmp_path / "second" / "job", True, {}, saving, threads=2)
    assert stepped[50] == 49
    assert resumed["summary"]["trace_sha256"] == whole["summary"]["trace_sha256"]


@pytest.mark.parametrize(
    "change",
    [
        {"preset": "lite"},
        {"preset": "adaptive"},
        {"policy": Derived},
        {"engine": "torch", "nodes": 2, "slots": 130, "learner.updates": 1},
    ],
)
def test_small_networks_torch_and_users_policies_stay_on_the_main_thread(change, trainers):
    simulate(PAPER | change, threads=4)
    assert trainers == {threading.main_thread()}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.parametrize("cores", [1, 2])
def test_there_is_a_thread_for_each_core_that_the_process_may_use(cores, trainers):
    allowed = os.sched_getaffinity(0)
    if len(allowed) < cores:
        pytest.skip(f"needs {cores} cores")
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        simulate(PAPER)
    finally:
        os.sched_setaffinity(0, allowed)
    assert len(trainers) == cores


@pytest.mark.parametrize(
    ("runs", "at_once", "threads"), [(1, None, 8), (3, None, 2), (20, None, 1), (3, 2, 1)]
)
def test_a_sweep_has_no_more_threads_than_cores(runs, at_once, threads, monkeypatch, tmp_path):
    server = Mock(**{"process.returncode": None})
    monkeypatch.setattr(local, "usable_cores", lambda: 8)
    monkeypatch.setattr(local, "ForkServer", lambda: server)
    monkeypatch.setattr(local, "wait", lambda connections, _: connections)
    list(local.run_locally([Mock(id="job")] * runs, tmp_path, False, at_once, Stop()))
    submitted = [call.args[0] for call in server.submit.call_args_list]
    assert [work.keywords["threads"] for work in submitted] == [threads] * runs


def test_the_first_node_that_fails_is_named_as_on_one_thread():
    def failure(threads):
        network = network_of(PAPER)
        for station in network.stations[1:]:
            station.policy._state.posterior[0, 0] = float("nan")
        with pytest.raises(RunError, match="agent 1 failed: learning diverged") as raised:
            outcome(network, threads)
        return str(raised.value)

    assert failure(3) == failure(1)
    assert not helpers()


def test_ctrl_c_ends_the_threads(monkeypatch):
    train, once = Station.train, threading.Lock()

    def interrupted(station, updates):
        if once.acquire(blocking=False):
            _thread.interrupt_main()
        train(station, updates)

    monkeypatch.setattr(Station, "train", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulate(PAPER, threads=3)
    assert not helpers()


def test_the_command_takes_a_number_of_threads(kiss, trainers):
    flags = "run", "--preset=paper", "--nodes=3", "--slots=135", "--seed=1"
    assert kiss(*flags, "--in-process", "--threads=1").code == 0
    assert len(trainers) == 1
    refused = kiss(*flags, "--threads=2")
    assert refused.code == 2
    assert "--threads needs --in-process" in refused.stderr


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2"])
def test_a_wrong_number_of_threads_is_refused(threads):
    with pytest.raises(InputError, match="threads is"):
        simulate(PAPER, threads=threads)
