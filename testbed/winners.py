"""Runs reduced to the winner of each slot."""

import numpy as np
from numpy.typing import NDArray

from channel_emulator.performance import fairness, throughput
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer

Winners = NDArray[np.int64]  # for each slot, the node whose frame got through, or -1


def winners_of(run: Layer | Network, slots: int | None = None) -> Winners:
    """The next `slots` of a network, or the whole of a new one with these settings."""
    network = run if isinstance(run, Network) else Network(plan_run(run))
    records = (network.step() for _ in range(slots or network.plan.slots))
    return np.array([int(each.delivered[0]) if each.delivered else -1 for each in records])


def throughput_of(winners: Winners) -> float:
    return throughput(winners >= 0, len(winners))


def frames_of(winners: Winners, nodes: int) -> NDArray[np.int64]:
    return np.bincount(winners[winners >= 0], minlength=nodes)


def fairness_of(winners: Winners, nodes: int) -> float:
    return fairness(frames_of(winners, nodes))
