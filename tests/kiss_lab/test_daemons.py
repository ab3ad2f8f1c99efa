"""`kiss run` and its processes."""

import json
import signal
import tomllib
from pathlib import Path

import psutil
import pytest

from channel_emulator.trace import read_records
from kiss_lab import simulate
from kiss_lab.runs.folder import checkpoints
from node_agent.checkpoint import read_checkpoint
from tests.processes import free_port, wait_until

SCENARIO = """
slots = 600
learner.epsilon_decay = 0.98

[[groups]]
nodes = 2
leave = 400
leave_every = 100

[[groups]]
policy = "eb-aloha"
traffic = "medium"

[[groups]]
preset = "lite"
join = 150
"""


def summary_of(process):
    assert process.wait() == 0, process.stderr
    return json.loads(process.stdout)


def test_daemons_give_the_trace_of_one_process(start, tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    daemons = summary_of(start("run", "scenario.toml", "--seed=3", "--out=run", "--json"))
    assert daemons == json.loads((tmp_path / "run/summary.json").read_text())
    assert daemons == simulate(tomllib.loads(SCENARIO) | {"seed": 3}, tmp_path / "alone")
    assert list(read_records(tmp_path / "run")) == list(read_records(tmp_path / "alone"))
    changes = [(r.slot, r.joined, r.left) for r in read_records(tmp_path / "run") if r.slot]
    assert [change for change in changes if change[1] or change[2]] == [
        (150, ["3"], []),
        (400, [], ["0"]),
        (500, [], ["1"]),
    ]
    other_seed = simulate(tomllib.loads(SCENARIO) | {"seed": 4})
    assert other_seed["trace_sha256"] != daemons["trace_sha256"]
    saved_settings = tomllib.loads((tmp_path / "run/settings.toml").read_text())
    assert simulate(saved_settings)["trace_sha256"] == daemons["trace_sha256"]


def test_daemons_started_by_hand_give_it_too_and_share_nothing(start):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    emulator = start("emulator", "--bind", address, "--nodes=3", "--slots=3000", "--json")
    agents = [start("agent", "--connect", address, "--id", n, "--seed=8") for n in (2, 0, 1)]
    agents[0].wait_for("joined")
    emulator.signal(signal.SIGSTOP)  # holds the agents in mid-run while they are inspected
    for agent in agents:
        maps = Path(f"/proc/{agent.pid}/maps").read_text().splitlines()
        assert [line for line in maps if line.split()[1][1::2] == "ws"] == []
        connections = psutil.Process(agent.pid).net_connections("all")
        assert [connection.raddr for connection in connections] == [("127.0.0.1", port)]
    emulator.signal(signal.SIGCONT)

    expected = simulate({"nodes": 3, "slots": 3000, "seed": 8})
    assert summary_of(emulator)["trace_sha256"] == expected["trace_sha256"]
    assert [agent.wait() for agent in agents] == [0, 0, 0]


def long_run(start, tmp_path, *flags):
    """A run that is under way, and its child processes."""
    run = start("run", "--nodes=2", "--slots=100000000", "--out=run", *flags)
    trace = tmp_path / "run/trace.arrows"
    wait_until(lambda: trace.exists() and trace.stat().st_size > 10_000, "some slots")
    return run, psutil.Process(run.pid).children(recursive=True)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(("flags", "processes"), [((), 3), (("--in-process",), 0)])
def test_ctrl_c_keeps_what_was_run(start, tmp_path, flags, processes):
    run, children = long_run(start, tmp_path, *flags)
    assert len(children) == processes
    run.signal(signal.SIGINT)
    assert run.wait() == 130
    assert "stopped early" in run.stdout
    assert not any(map(is_alive, children))
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["slots"] > 0
    assert not summary["complete"]
    saved = [read_checkpoint(path) for path in checkpoints(tmp_path / "run").values()]
    assert [sum(each.state["result_counts"]) for each in saved] == [summary["slots"]] * 2


@pytest.mark.parametrize(
    ("word", "how", "message"),
    [
        ("--id=1", signal.SIGKILL, "agent 1 was killed by SIGKILL"),
        ("--id=1", signal.SIGTERM, "agent 1 was stopped before the run's end"),
        ("--id=1", signal.SIGSTOP, "agent 1 was silent"),
        ("emulator", signal.SIGKILL, "the emulator was killed by SIGKILL"),
    ],
)
def test_a_dead_process_ends_the_run_and_is_named(start, tmp_path, word, how, message):
    run, children = long_run(start, tmp_path, "--policy=p-aloha", "--set=emulator.timeout_s=4")
    (victim,) = [child for child in children if word in child.cmdline()]
    victim.send_signal(how)
    assert run.wait() == 1
    assert message in run.stderr.splitlines()[-1]
    assert not any(map(is_alive, children))
    assert json.loads((tmp_path / "run/summary.json").read_text())["slots"] > 0


def test_a_killed_launcher_leaves_no_orphan(start, tmp_path):
    run, children = long_run(start, tmp_path, "--policy=p-aloha")
    assert len(children) == 3
    run.signal(signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, children)), "the children to stop")
