"""This checkout beside release 0.2.0, which is taken from git history and built in scratch space.

The two take turns, so that a slow spell of the machine hits both. Each figure is a median.
"""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.daemons import CHECKOUT, NODES, daemons, take_turns
from benchmarks.rows import Row

RELEASE, COMMIT = "release 0.2.0", "cc2aa45"
ROUNDS = 7
# Settings, and the slots of a short and of a long run. Their difference leaves out the start-up.
CASES = {
    "adaptive": ({"preset": "adaptive", "engine": "fused", "nodes": 15}, 100, 2100),
    "schedule": ({"preset": "schedule", "engine": "fused", "nodes": 15}, 100, 2100),
    "lite": ({"preset": "lite", "engine": "fused", "nodes": 15}, 100, 2100),
    "p-aloha": ({"policy": "p-aloha", "nodes": 15}, 100, 4100),
    "paper": ({"preset": "paper", "engine": "fused", "nodes": 1}, 130, 230),
}
# It runs under both versions, so it uses only the public interface.
_TIME_A_NODE_SLOT = """
import json, sys, time
from kiss_lab import simulate

def seconds(settings, slots):
    started = time.process_time()
    simulate(settings | {"slots": slots, "seed": 1})
    return time.process_time() - started

for line in sys.stdin:
    settings, short, long = json.loads(line)
    seconds(settings, 1)  # for the imports
    extra = seconds(settings, long) - seconds(settings, short)
    print(1e6 * extra / (settings["nodes"] * (long - short)), flush=True)
"""


def measure(scratch: Path) -> list[Row]:
    with ExitStack() as stack:
        trees = CHECKOUT, _build_release(scratch)
        rows = _node_slots(trees)
        networks = [daemons(stack, tree) for tree in trees]
        (rate, _), (released, _) = take_turns(networks, ROUNDS, seconds=0.7)
    return [*rows, Row(f"{NODES} p-aloha daemons, lockstep", rate, "slots/s", RELEASE, released)]


def _build_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=CHECKOUT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"{RELEASE} is commit {COMMIT}, so this needs a clone with its history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, stdout=sys.stderr, check=True)
    return folder


def _node_slots(trees: tuple[Path, Path]) -> list[Row]:
    def microseconds(timer: subprocess.Popen[str], case: object) -> float:
        print(json.dumps(case), file=timer.stdin, flush=True)
        assert timer.stdout is not None
        return float(timer.stdout.readline())

    command = [sys.executable, "-c", _TIME_A_NODE_SLOT]  # which imports from its current folder
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    rows = []
    with ExitStack() as stack:
        timers = [stack.enter_context(subprocess.Popen(command, cwd=at, **pipes)) for at in trees]
        for name, case in CASES.items():
            rounds = [[microseconds(timer, case) for timer in timers] for _ in range(ROUNDS)]
            ours, released = map(median, zip(*rounds, strict=True))
            rows.append(Row(f"{name} node-slot, in one process", ours, "us", RELEASE, released))
    return rows
