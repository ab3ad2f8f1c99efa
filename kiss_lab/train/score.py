"""How well a network was shared. The search follows this, and nothing else."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiss_lab.train.network import Counts, Network

Doubles = NDArray[np.float64]

# A slot of the first window counts this many times, since users wait for it.
_START_WEIGHT = 2.0
# A frame that was offered and never arrived is worse than a slot that was left idle.
_LOSS_POWER = 4.0
_DELAY_POWER = 0.2
# Beyond this, fairness counts for little. It would be bought with phases that change hands.
_FAIR_ENOUGH, _LEAST_FAIRNESS_POWER = 0.965, 0.3
# Equal shares with a neighbour that sends at random would cost most of the channel.
_FAIR_ENOUGH_TO_OTHERS = 0.6


class Figures(NamedTuple):
    """Each is by window and candidate."""

    carried: Doubles  # as a share of what was offered, or of the slots if they are fewer
    fairness: Doubles  # Jain's index of what each node got of its max-min fair share
    evenness: Doubles  # their geometric over their plain mean, which a starved node brings low
    delay: Doubles  # of the nodes that are not saturated, in slots; 1 if there are none


def measure(network: Network, counts: Counts) -> Figures:
    ends = np.array(network.ends)[:, None]
    lengths = np.diff(ends, axis=0, prepend=0)
    join, leave, rate = np.array([(n.join, n.leave, n.rate) for n in network.nodes]).T
    present = (np.minimum(leave, ends) - np.maximum(join, ends - lengths)).clip(0)
    demand = np.where(rate < 0, present, counts.offered[..., 0])
    due = np.array([_fair_shares(*row) for row in zip(demand, lengths[:, 0], strict=True)])
    delivered = counts.delivered.astype(np.float64)
    carried = (delivered.sum(axis=1) + 1) / (due.sum(axis=1, keepdims=True) + 1)

    # One frame more on each side keeps a node with almost no traffic from deciding the index.
    whole = (present == lengths)[..., None]
    got = whole * (delivered + 1) / (due[..., None] + 1)
    tiny = 1e-12  # a window in which no node was present throughout is fair
    fairness = (got.sum(axis=1) ** 2 + tiny) / (whole.sum(axis=1) * (got**2).sum(axis=1) + tiny)

    count = whole.sum(axis=1).clip(1)
    relative = got / (got.sum(axis=1) / count + tiny)[:, None]
    evenness = np.exp((whole * np.log(0.98 * relative + 0.02)).sum(axis=1) / count)

    light = rate >= 0
    queued = counts.queued[:, light].sum(axis=1, dtype=np.float64)
    delay = (queued + 1) / (delivered[:, light].sum(axis=1) + 1)
    return Figures(carried, fairness, evenness, delay)


def _fair_shares(demand: Doubles, slots: int) -> Doubles:
    ordered = np.sort(demand)
    levels = (slots - (np.cumsum(ordered) - ordered)) / np.arange(len(ordered), 0, -1)
    return demand.clip(max=levels.max())


def score(network: Network, counts: Counts, fairness_power: float) -> Doubles:
    """For each candidate, a logarithm: 0 is a full and fair channel with no delay."""
    figures = measure(network, counts)
    weights = np.diff(network.ends, prepend=0).astype(float)
    weights[0] *= _START_WEIGHT * network.scores_start
    # Fairness means little in the few slots of the start.
    powers = np.array([0, *[fairness_power] * (len(weights) - 1)])
    fairness = figures.fairness * figures.evenness
    saturated = any(node.rate < 0 for node in network.nodes)
    mixed = any(node.policy != "robust" for node in network.nodes)
    enough = _FAIR_ENOUGH_TO_OTHERS if mixed else _FAIR_ENOUGH
    delay_power = _DELAY_POWER * network.urgency
    logarithms = (
        np.log(figures.carried.clip(max=1) + 0.005) * (1 if saturated else _LOSS_POWER)
        + np.log(fairness) * _LEAST_FAIRNESS_POWER
        + np.log((fairness / enough).clip(max=1)) * powers[:, None]
        - np.log(figures.delay.clip(1)) * delay_power * (0.25 if saturated else 1)
    )
    return np.asarray((logarithms * weights[:, None]).sum(axis=0) / weights.sum())
