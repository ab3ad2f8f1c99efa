"""The CPU time of one node-slot (act, store, learn) on one thread, beside other ways to run it.

Reinforced-lib is measured if this Python has it, or the one that REINFORCED_LIB_PYTHON names:
    python -m venv rlib && rlib/bin/pip install reinforced-lib==1.1.5 jax==0.4.35
"""

import importlib.util
import itertools
import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.learner_plain_torch import PlainLearner
from benchmarks.learner_rounds import Timing, cpu_seconds, medians, worker
from benchmarks.learner_sgemm import FLOPS, sgemm_worker
from benchmarks.learner_threads import all_cores_row
from benchmarks.rows import Row
from node_agent.learner import LITE
from node_agent.learner._fused import instruction_sets
from node_agent.learner.layout import ACTIONS, PAPER_INPUTS
from node_agent.policies.base import PolicyContext
from node_agent.policies.kiss import KissPolicy
from node_agent.settings import NodeSettings
from node_agent.types import Action, Observation, Step
from slot_protocol import Result

PAPER = NodeSettings()


def measure(_scratch: Path) -> list[Row]:
    with _on_one_core():
        rows = _node_slot_rows()
    return [*rows, all_cores_row()]


@contextmanager
def _on_one_core() -> Iterator[None]:
    """A virtual machine's cores differ in speed. Workers inherit the choice."""
    with ExitStack() as stack:
        if hasattr(os, "sched_setaffinity"):
            allowed = os.sched_getaffinity(0)
            stack.callback(os.sched_setaffinity, 0, allowed)
            os.sched_setaffinity(0, {max(allowed)})
        yield


def _node_slot_rows() -> list[Row]:
    torch.set_num_threads(1)
    sets = instruction_sets()[:-1] or instruction_sets()  # `portable` only if there is no other
    timings: dict[str, Timing] = {}
    with ExitStack() as stack:
        if command := _reinforced_lib_command():
            timings["library"] = stack.enter_context(worker(*command))
        for each in sets:
            timings[each] = _slot_timing({"learner": {"instruction_set": each}}, "fused", slots=20)
            timings[f"{each} sgemm"] = stack.enter_context(sgemm_worker(each))
        timings["torch"] = _slot_timing({}, "torch", slots=1)
        timings["plain"] = partial(cpu_seconds, PlainLearner(PAPER.network, PAPER.learner).slot, 1)
        timings["lite"] = _slot_timing(LITE, "fused", slots=4000)
        timings["lite torch"] = _slot_timing(LITE, "torch", slots=40)
        seconds = medians(timings)

    paper, plain, library = seconds[sets[0]], seconds["plain"], seconds.get("library")
    library_name = "Reinforced-lib" if library else "Reinforced-lib (not installed)"
    return [
        _in_ms("paper node-slot, fused", paper, "plain torch", plain),
        _in_ms("paper node-slot, fused", paper, library_name, library),
        _in_ms("paper node-slot, --engine torch", seconds["torch"], "plain torch", plain),
        *(_rate_row(each, seconds[each], seconds[f"{each} sgemm"]) for each in sets),
        _in_ms("lite node-slot, fused", seconds["lite"], "--engine torch", seconds["lite torch"]),
    ]


def _rate_row(instruction_set: str, slot_seconds: float, sgemm_seconds: float) -> Row:
    rate, peak = _product_flops() / slot_seconds / 1e9, FLOPS / sgemm_seconds / 1e9
    name = f"paper matrix products, {instruction_set}"
    return Row(name, rate, "GFLOP/s", f"sgemm, {instruction_set}", peak)


def _in_ms(name: str, seconds: float, baseline_name: str, baseline: float | None) -> Row:
    return Row(name, seconds * 1e3, "ms", baseline_name, baseline and baseline * 1e3)


def _slot_timing(preset: dict[str, Any], engine: str, slots: int) -> Timing:
    """The policy as a node drives it, with replay full and exploration over."""
    rng = np.random.default_rng(0)
    settings = NodeSettings(**preset, engine=engine)
    policy = KissPolicy(PolicyContext(settings, rng))
    steps = itertools.cycle(
        Step(Action(action), Result.IDLE, reward, Observation(1, channel, retries, idle, action))
        for channel, retries, idle, action, reward in rng.integers(
            [-1, 0, 0, 0, -1], [2, 9, 40, 2, 2], (1000, 5)
        ).tolist()
    )
    for step in itertools.islice(steps, settings.learner.replay_size):
        policy.learn(step)
    policy.owed_updates, policy.epsilon = 0, 0.0

    def slot() -> None:
        step = next(steps)
        policy.choose(step.observation, None)
        policy.learn(step)
        if policy.owed_updates:
            policy.train(policy.owed_updates)
            policy.owed_updates = 0

    return partial(cpu_seconds, slot, slots)


def _product_flops() -> float:
    """Those of a slot's per-sample matrix products, after folding. No other work is counted."""
    network, learner = PAPER.network, PAPER.learner
    features = PAPER_INPUTS + network.history + 1
    per_pass = network.width * (features + network.width + 2 * network.feedforward + ACTIONS)
    passes = 3 + 2  # the backward pass has two products for each forward one
    return 2 * per_pass * passes * learner.batch_size * learner.updates


def _reinforced_lib_command() -> list[str] | None:
    python = os.environ.get("REINFORCED_LIB_PYTHON")
    if python is None and importlib.util.find_spec("reinforced_lib") is None:
        return None
    script = Path(__file__).with_name("learner_reinforced_lib.py")
    settings = PAPER.network.model_dump() | PAPER.learner.model_dump()
    # -P keeps this folder's modules from shadowing installed ones.
    return [python or sys.executable, "-P", str(script), json.dumps(settings)]
