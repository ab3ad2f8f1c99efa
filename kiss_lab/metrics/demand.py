"""What the nodes were offered in the second half of a run, and how well that was served."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from channel_emulator.performance import fairness
from kiss_lab.metrics.counting import Counts, PerNode, PerSlot
from kiss_lab.metrics.figures import ALL, Figures, Some, ratio
from kiss_lab.metrics.recorded import Group
from slot_protocol.messages import MAX_LANES


class Demand:
    """`groups` has each node's group."""

    def __init__(self, halves: Counts, groups: Sequence[Group]) -> None:
        nodes, channel = halves.nodes[1], halves.channel[1]
        self._offered, self._delivered = nodes[PerNode.OFFERED], nodes[PerNode.DELIVERED]
        self._present, self._slots = nodes[PerNode.PRESENT], channel[PerSlot.SLOTS]
        # Traces of releases up to 0.2.0 have only the network's sum.
        self._is_known = self._offered.sum() == channel[PerSlot.OFFERED]
        # A lone emulator records `saturated` for agents whose traffic it was not told. A node that
        # really is takes a frame only when one has left, so more than one a lane gives it away.
        stayed = halves.nodes[0, PerNode.PRESENT] > 0
        surplus = self._offered - self._delivered - nodes[PerNode.DROPPED]
        overflowed = {group.name for group in compress(groups, stayed & (surplus > MAX_LANES))}
        self.saturated = np.array(
            [group.saturated and group.name not in overflowed for group in groups], np.bool_
        )

    def is_saturated(self, some: Some = ALL) -> bool:
        return bool(self.saturated[some].all())

    def served(self, some: Some) -> Figures:
        offered, delivered = self._offered[some].sum(), self._delivered[some].sum()
        found = {
            "offered_load": ratio(offered, self._slots),
            "delivered_share": ratio(delivered, offered),
        }
        return found if self._is_known else dict.fromkeys(found)

    def fairness(self, some: Some = ALL) -> float | None:
        """Jain's index of what each node delivered over its max-min fair share of the total."""
        if self.is_saturated(some) or not self._is_known:
            return None
        # A frame that waited since the first half was asked for too.
        wanted = np.where(self.saturated, np.inf, np.maximum(self._offered, self._delivered))[some]
        delivered, present = self._delivered[some], self._present[some]
        asking = (wanted > 0) & (present > 0)
        if not asking.any():
            return None
        shares = max_min_shares(wanted[asking], present[asking], int(delivered.sum()))
        return fairness(delivered[asking], shares)


def max_min_shares(
    wanted: NDArray[np.float64], weights: NDArray[np.int64], total: float
) -> NDArray[np.float64]:
    """Share `total` in proportion to `weights`, passing on what a node does not want."""
    shares, weight_left = np.zeros(len(wanted)), weights.sum()
    for index in np.argsort(wanted / weights):
        shares[index] = min(wanted[index], total * weights[index] / weight_left)
        total, weight_left = total - shares[index], weight_left - weights[index]
    return shares
