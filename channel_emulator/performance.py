"""The definitions of throughput and fairness. Live displays and summaries all use these."""

import numpy as np
from numpy.typing import ArrayLike


def throughput(delivered: ArrayLike, slots: int) -> float:
    """Frames delivered per slot. `delivered` has a count for each node."""
    return int(np.sum(delivered)) / max(slots, 1)


def fairness(delivered: ArrayLike, slots_present: ArrayLike = 1) -> float:
    """Jain's index of each node's frames per slot present, leaving out nodes that were absent.

    It runs from 1/n, when one node takes all, to 1, when all are equal. It is 0 with no frames.
    """
    frames, slots = np.broadcast_arrays(delivered, slots_present)
    rates: list[float] = (frames[slots > 0] / slots[slots > 0]).tolist()
    squares = sum(rate * rate for rate in rates)
    return sum(rates) ** 2 / (len(rates) * squares) if squares else 0.0
