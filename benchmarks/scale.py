"""How cost and memory grow with nodes and slots, and what the presets and the demo cost."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import psutil

from benchmarks.command import kiss, next_progress
from benchmarks.rows import Row
from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.runners.processes import Child, supervised
from kiss_lab.runs.plan import plan_run
from node_agent.learner.layout import PAPER_INPUTS
from node_agent.learner.replay import AFTER_INPUTS
from node_agent.learner.settings import LearnerSettings

_MB = 1e6


def measure(scratch: Path) -> list[Row]:
    return [
        *_node_slot_costs(),
        *_memory_over_time(scratch / "long"),
        _fifty_daemons(scratch / "fifty"),
        _onnx_node(scratch / "onnx"),
        _demo(scratch / "demo"),
    ]


def _node_slot_costs() -> list[Row]:
    """The networks take turns, so that a slow spell of the machine hits them all."""
    cases = ("adaptive", 15), ("adaptive", 150), ("schedule", 15), ("robust", 15)
    networks = [_settled(*case) for case in cases]
    rounds = [[_microseconds(network) for network in networks] for _ in range(15)]
    adaptive, crowded, schedule, robust = map(median, zip(*rounds, strict=True))
    return [
        Row("adaptive node-slot at 150 nodes", crowded, "us", "at 15 nodes", adaptive),
        Row("schedule node-slot at 15 nodes", schedule, "us", "adaptive", adaptive),
        Row("robust node-slot at 15 nodes", robust, "us", "schedule", schedule),
    ]


def _settled(preset: str, nodes: int) -> Network:
    network = Network(plan_run({"preset": preset, "nodes": nodes, "seed": 1, "slots": 10**6}))
    for _ in range(1500):  # exploring is cheaper than acting, so let it die down
        network.step()
    return network


def _microseconds(network: Network) -> float:
    # At any size, this is a whole number of the presets' periods between updates.
    node_slots = 12_000
    started = time.process_time()
    for _ in range(node_slots // len(network.stations)):
        network.step()
    return 1e6 * (time.process_time() - started) / node_slots


@contextmanager
def _running(folder: Path, *flags: str) -> Iterator[Child]:
    with supervised() as children:
        arguments = ["run", "--seed=1", f"--out={folder / 'run'}", *flags]
        children.append(Child("kiss run", arguments, folder / "run.log"))
        yield children[0]


def _wait_for_slot(run: Child, slot: int) -> None:
    """Follows the emulator's log, which is more frequent than the launcher's."""
    next_progress(run, run.log.parent / "run" / "emulator.log", slot)


def _daemons(run: Child, command: str) -> list[psutil.Process]:
    return [
        each for each in psutil.Process(run.process.pid).children() if command in each.cmdline()
    ]


def _memory_over_time(folder: Path) -> list[Row]:
    # A replay that is full by the first reading, and at least one checkpoint before it.
    flags = ("--set=learner.replay_size=10000", "--set=agent.checkpoint_s=2")
    readings = []
    with _running(folder, "--nodes=2", "--slots=10000000", *flags) as run:
        for slot in (20_000, 200_000):
            _wait_for_slot(run, slot)
            daemons = {name: _daemons(run, name)[0] for name in ("agent", "emulator")}
            readings.append({name: each.memory_info().rss / _MB for name, each in daemons.items()})
    early, late = readings
    return [
        Row(f"{name} RSS at slot 200,000", late[name], "MB", "at slot 20,000", early[name])
        for name in early
    ]


def _fifty_daemons(folder: Path) -> Row:
    with _running(folder, "--nodes=50", "--slots=10000000") as run:
        _wait_for_slot(run, 1000)
        measured = sum(each.memory_full_info().pss for each in _daemons(run, "agent"))
    # Replay's pages are not resident until written, so count all of it again.
    total = (
        measured + 50 * 4 * (PAPER_INPUTS + len(AFTER_INPUTS)) * LearnerSettings().replay_size
    ) / _MB
    return Row("50 learning daemons, PSS plus full replay", total, "MB")


def _onnx_node(folder: Path) -> Row:
    simulate({"nodes": 1, "slots": 100, "seed": 1}, folder / "trained")
    policy = folder / "policy.onnx"
    kiss("export", str(folder / "trained"), "-o", str(policy))
    with _running(folder, "--nodes=1", "--slots=10000000", f"--policy={policy}") as run:
        _wait_for_slot(run, 10_000)
        resident = _daemons(run, "agent")[0].memory_info().rss / _MB
    return Row("ONNX node, RSS", resident, "MB")


def _demo(folder: Path) -> Row:
    started = time.monotonic()
    kiss("run", "--preset=robust", "--nodes=10", "--slots=12000", f"--out={folder}")
    return Row("make demo, once installed", time.monotonic() - started, "s")
