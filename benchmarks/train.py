"""The simulator of `kiss train` against a run in one process, on the same network and node."""

import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.rows import Row
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.train.network import CANDIDATES
from kiss_lab.train.site import network_of
from node_agent.methods.robust import weights
from testbed.winners import winners_of

NODES, SLOTS, ROUNDS = 30, 20_000, 10


def measure(scratch: Path) -> list[Row]:
    """Both are in CPU time, so this is for one core. They take turns."""
    given = {"preset": "robust", "robust": {"predictor": False}, "seed": 1}
    plan = plan_run(given | {"nodes": NODES, "slots": SLOTS})
    real, simulated = Network(plan), network_of(plan)
    candidates = np.tile(weights.read(weights.SHIPPED), (CANDIDATES, 1))
    # Candidates that are alike send in the same slots, which would flatter the simulator.
    candidates += np.random.default_rng(1).normal(0, 0.01, candidates.shape).astype(np.float32)
    native, in_process = [], []
    for seed in range(ROUNDS):
        started = time.process_time()
        simulated.play(candidates, seed)
        between = time.process_time()
        winners_of(real, SLOTS // ROUNDS)
        native.append(CANDIDATES * NODES * SLOTS / (between - started))
        in_process.append(NODES * SLOTS / ROUNDS / (time.process_time() - between))
    name = "simulator of kiss train, on one core"
    return [Row(name, median(native), "node-slots/s", "in one process", median(in_process))]
