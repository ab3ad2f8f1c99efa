"""How often nodes transmitted at each value of each feature, under any formulation."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from node_agent.exported.method import Method
from node_agent.exported.table import Cell, Counts

MAX_BINS = 8


class Feature(NamedTuple):
    name: str
    meaning: str
    ranges: list[tuple[float, float]]  # the lowest and the highest value seen in each bin
    counts: Counts  # [bin]

    @property
    def bin_names(self) -> list[str]:
        return [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in self.ranges]


@lru_cache(maxsize=4096)
def _rounded(value: float) -> float:
    """So that the counts of a long run fit in memory."""
    return float(f"{value:.3g}")


class FeatureVisits:
    """Counts the decisions that were made with a frame waiting."""

    def __init__(self, features: Mapping[str, str], method: Method) -> None:
        self._features, self._method = features, method
        self._counts = [defaultdict[float, list[int]](lambda: [0, 0]) for _ in features]
        self.situations = {name: [0, 0] for name in method.situations}
        self.table_cells = defaultdict[Cell, list[int]](lambda: [0, 0])

    def add(self, features: Sequence[float], transmitted: bool, allowed: bool = True) -> None:
        pairs = zip(self._counts, features, strict=True)
        cells = [counts[_rounded(value)] for counts, value in pairs]
        if self.situations:
            cells.append(self.situations[self._method.situation(features)])
        # A table runs under the MAC's rules too, so it must not hold their effect as well.
        if self._method.table and allowed:
            cells.append(self.table_cells[self._method.table.cell(features)])
        for cell in cells:
            cell[0] += 1
            cell[1] += transmitted

    def binned(self) -> Iterator[Feature]:
        """A bin for each value, or where those are many, bins of about equal numbers of visits."""
        for (name, meaning), by_value in zip(self._features.items(), self._counts, strict=True):
            values = sorted(by_value)
            counts = np.array([by_value[value] for value in values], np.int64).reshape(-1, 2)
            starts = np.arange(len(values))
            if len(values) > MAX_BINS:
                visits = counts[:, 0]
                middles = (visits.cumsum() - visits / 2) / visits.sum()
                _, starts = np.unique((MAX_BINS * middles).astype(int), return_index=True)
            ends = [*starts[1:], len(values)]
            ranges = [(values[a], values[b - 1]) for a, b in zip(starts, ends, strict=False)]
            yield Feature(name, meaning, ranges, np.add.reduceat(counts, starts))
