"""The age of information and the deadlines met. Each takes a run in pieces, in bounded memory.

`add` takes a batch of the trace and the number of its first slot, counted from 0.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kiss_lab.metrics.counting import Integers, cells
from kiss_lab.metrics.figures import Figures, Some, ratio


class Ages:
    """A node's age is the delay that its newest delivered frame would have if delivered now.

    It is 1 in the slot in which the node joins. Slots count from `start` on.
    """

    def __init__(self, ids: Sequence[str], start: int) -> None:
        self._ids, self._start = pa.array(ids, pa.string()), start
        self._present = np.zeros(len(ids), np.int8)
        # A saturated node counts as taking its sample when it sends. Which nodes are saturated is
        # known only at the end, so the first axis of these has both ways of counting.
        self._newest = np.zeros((2, len(ids)), np.int64)  # the slot in which that frame arrived
        self._sums = np.zeros((2, 4, len(ids)))  # of ages, slots, peak ages and peaks

    def add(self, first: int, batch: pa.RecordBatch) -> None:
        # Row 0 of `present` and `newest` is the slot before the batch.
        slots = np.arange(first, first + batch.num_rows)
        joins, joiners = cells(batch["joined"], self._ids)
        changes = np.zeros((len(slots) + 1, len(self._ids)), np.int8)
        changes[0] = self._present
        changes[1:][joins, joiners] += 1
        changes[1:][cells(batch["left"], self._ids)] -= 1
        present = changes.cumsum(axis=0, dtype=np.int8)
        self._present = present[-1]
        counted = (present[1:] > 0) & (slots >= self._start)[:, None]

        rows, nodes = cells(batch["delivered"], self._ids)
        for way, delays in enumerate((batch["delays"].flatten().to_numpy(), 1)):
            newest = np.zeros(present.shape, np.int64)
            newest[0] = self._newest[way]
            newest[rows + 1, nodes] = slots[rows] - delays + 1
            newest[joins + 1, joiners] = slots[joins]
            np.maximum.accumulate(newest, axis=0, out=newest)  # frames can overtake one another
            self._newest[way] = newest[-1]

            before, after = newest[rows, nodes], newest[rows + 1, nodes]
            is_peak = (after > before) & counted[rows, nodes] & (present[rows, nodes] > 0)
            ages, slots_counted, peak_ages, peaks = self._sums[way]
            ages += np.sum(slots[:, None] + 1 - newest[1:], axis=0, where=counted)
            slots_counted += counted.sum(axis=0)
            np.add.at(peak_ages, nodes, is_peak * (slots[rows] - before))
            np.add.at(peaks, nodes, is_peak)

    def figures(self, some: Some, saturated: NDArray[np.bool_]) -> Figures:
        sums = np.where(saturated, self._sums[1], self._sums[0])
        ages, slots, peak_ages, peaks = sums[:, some].sum(axis=1)
        return {"age_mean": ratio(ages, slots), "age_peak": ratio(peak_ages, peaks)}


class Deadlines:
    """Counts the frames whose deadline falls in `slots`, so that the fate of each is known."""

    def __init__(self, ids: Sequence[str], deadlines: Sequence[int | None], slots: range) -> None:
        self._ids, self._slots = pa.array(ids, pa.string()), slots
        self._deadlines = np.array([deadline or 0 for deadline in deadlines], np.int64)
        self._offered, self._met = np.zeros((2, len(ids)), np.int64)

    def add(self, first: int, batch: pa.RecordBatch) -> None:
        if not self._deadlines.any() or "offered_to" not in batch.schema.names:
            return
        rows, nodes = cells(batch["offered_to"], self._ids)
        frames = batch["offered_each"].flatten().to_numpy()
        np.add.at(self._offered, nodes, frames * self._counts(first + rows, nodes))
        rows, nodes = cells(batch["delivered"], self._ids)
        delays = batch["delays"].flatten().to_numpy()
        in_time = delays <= self._deadlines[nodes]
        np.add.at(self._met, nodes, in_time & self._counts(first + rows - delays + 1, nodes))

    def _counts(self, arrived: Integers, nodes: Integers) -> NDArray[np.bool_]:
        due = arrived + self._deadlines[nodes] - 1
        is_known = (arrived >= 0) & (self._deadlines[nodes] > 0)
        return is_known & (due >= self._slots.start) & (due < self._slots.stop)

    def figures(self, some: Some) -> Figures:
        return {"deadline_share": ratio(self._met[some].sum(), self._offered[some].sum())}
