"""The CPU time of one node-slot (act, store, learn) on one thread, beside other ways to run it.

Reinforced-lib is measured if this Python has it, or the one that REINFORCED_LIB_PYTHON names.
"""

import importlib.util
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.learner_plain_torch import PlainLearner
from benchmarks.rows import Row
from node_agent.learner import LITE
from node_agent.learner.layout import ACTIONS, PAPER_INPUTS
from node_agent.policies.base import PolicyContext
from node_agent.policies.kiss import KissPolicy
from node_agent.settings import NodeSettings
from node_agent.types import Action, Observation, Step
from slot_protocol import Result

ROUNDS = 7
PAPER = NodeSettings()


def measure(_scratch: Path) -> list[Row]:
    torch.set_num_threads(1)
    paper = _slot_seconds({}, "fused", slots=100)
    paper_torch = _slot_seconds({}, "torch", slots=3)
    plain = _seconds(PlainLearner(PAPER.network, PAPER.learner).slot)
    library = _reinforced_lib_seconds(os.environ.get("REINFORCED_LIB_PYTHON"))
    lite = _slot_seconds(LITE, "fused", slots=20_000)
    lite_torch = _slot_seconds(LITE, "torch", slots=100)
    rate, peak = _product_flops() / paper / 1e9, _sgemm_flops_per_second() / 1e9
    library_name = "Reinforced-lib" if library else "Reinforced-lib (not installed)"
    return [
        _in_ms("paper node-slot, fused", paper, "plain torch", plain),
        _in_ms("paper node-slot, fused", paper, library_name, library),
        _in_ms("paper node-slot, --engine torch", paper_torch, "plain torch", plain),
        Row("paper matrix products, fused", rate, "GFLOP/s", "sgemm", peak),
        _in_ms("lite node-slot, fused", lite, "--engine torch", lite_torch),
    ]


def _in_ms(name: str, seconds: float, baseline_name: str, baseline: float | None) -> Row:
    return Row(name, seconds * 1e3, "ms", baseline_name, baseline and baseline * 1e3)


def _seconds(work: Callable[[], object]) -> float:
    """The median CPU time of a call, after one to warm up."""
    work()
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def _slot_seconds(preset: dict[str, Any], engine: str, slots: int) -> float:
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

    def run() -> None:
        for step in itertools.islice(steps, slots):
            policy.choose(step.observation, None)
            policy.learn(step)
            if policy.owed_updates:
                policy.train(policy.owed_updates)
                policy.owed_updates = 0

    return _seconds(run) / slots


def _product_flops() -> float:
    """Those of a slot's per-sample matrix products, after folding. No other work is counted."""
    network, learner = PAPER.network, PAPER.learner
    features = PAPER_INPUTS + network.history + 1
    per_pass = network.width * (features + network.width + 2 * network.feedforward + ACTIONS)
    passes = 3 + 2  # the backward pass has two products for each forward one
    return 2 * per_pass * passes * learner.batch_size * learner.updates


def _sgemm_flops_per_second() -> float:
    """The better of numpy's and torch's BLAS."""
    size = 1024
    array = np.random.default_rng(0).standard_normal((size, size), np.float32)
    tensor = torch.from_numpy(array)
    return 2 * size**3 / min(_seconds(lambda: array @ array), _seconds(lambda: tensor @ tensor))


def _reinforced_lib_seconds(python: str | None) -> float | None:
    if python is None:
        if importlib.util.find_spec("reinforced_lib") is None:
            return None
        python = sys.executable
    script = Path(__file__).with_name("learner_reinforced_lib.py")
    settings = PAPER.network.model_dump() | PAPER.learner.model_dump() | {"rounds": ROUNDS}
    # -P keeps this folder's modules from shadowing installed ones.
    output = subprocess.check_output([python, "-P", script, json.dumps(settings)])
    return float(statistics.median(json.loads(output)))
