"""Figures that are no ratio of counts. Each takes a run in pieces, in bounded memory.

Where `add` takes counts, `slots` has the first slot of each span, and a span must start at every
slot for which `starts_at` is true.
"""

import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from channel_emulator.performance import fairness
from kiss_lab.metrics.counting import Counts, Integers, PerNode, PerSlot

_EXACT_DIGITS = 4
_DIGESTED_LISTS = ("senders", "empty", "delivered", "missed", "joined", "left")


class Delays:
    """A histogram, exact below 10,000 slots and to four digits from there."""

    def __init__(self) -> None:
        self.frames: Counter[int] = Counter()

    def add(self, delays: Integers) -> None:
        for delay, frames in zip(*np.unique(delays, return_counts=True), strict=True):
            self.frames[round(int(delay), _EXACT_DIGITS - len(str(delay)))] += int(frames)

    def percentile(self, percent: int) -> int | None:
        """The least delay that this share of the frames did not exceed."""
        if not self.frames:
            return None
        delays, frames = zip(*sorted(self.frames.items()), strict=True)
        return int(np.percentile(delays, percent, weights=frames, method="inverted_cdf"))


class ShortTermFairness:
    """The mean of Jain's index over whole windows from slot `start` that delivered a frame."""

    def __init__(self, start: int, window: int, nodes: int) -> None:
        self._start, self._window = start, window
        self._unfinished = np.zeros((2, nodes), np.int64)
        self._sum = 0.0
        self._windows = 0

    def starts_at(self, slots: Integers) -> NDArray[np.bool_]:
        return np.equal((slots - self._start) % self._window, 0)

    def add(self, slots: Integers, counts: Counts) -> None:
        rows = counts.nodes[slots >= self._start][:, [PerNode.DELIVERED, PerNode.PRESENT]]
        if not len(rows):
            return
        place = (slots[-len(rows) :] - self._start) % self._window
        sums = np.add.reduceat(rows, np.union1d([0], np.flatnonzero(place == 0)))
        sums[0] += self._unfinished
        if place[-1] + counts.channel[-1, PerSlot.SLOTS] == self._window:
            self._unfinished = np.zeros_like(self._unfinished)
        else:
            self._unfinished, sums = sums[-1], sums[:-1]
        for delivered, present in sums[sums[:, 0].any(axis=1)]:
            self._sum += fairness(delivered, present)
            self._windows += 1

    def mean(self) -> float | None:
        return self._sum / self._windows if self._windows else None


class Convergence:
    """When throughput, over a sliding window, reaches its final value for good.

    It reaches it on coming within a tenth. It has left again only if it is also four standard
    errors away, as chance alone often takes a short window further than a tenth.

    `fair_slot` also asks that the nodes' shares are fair, and stay so.
    """

    _STEPS_IN_A_WINDOW = 10
    _LEAST_STEP = 50
    _MOST_STEPS = 2000
    _TOLERANCE = 0.1
    _STANDARD_ERRORS = 4
    _FAIR = 0.9
    _UNFAIR = 0.75
    # With this many frames a node in a window, a fair random protocol scores about 0.97.
    _FRAMES_A_NODE = 30

    def __init__(self, slots: int, nodes: int) -> None:
        self._slots = slots
        self._step = max(self._LEAST_STEP, math.ceil(slots / self._MOST_STEPS))
        self._delivered, self._present = np.zeros((2, slots // self._step + 1, nodes), np.int32)

    def starts_at(self, slots: Integers) -> NDArray[np.bool_]:
        return np.equal(slots % self._step, 0)

    def add(self, slots: Integers, counts: Counts) -> None:
        steps, starts = np.unique(slots // self._step, return_index=True)
        self._delivered[steps] += np.add.reduceat(counts.nodes[:, PerNode.DELIVERED], starts)
        self._present[steps] += np.add.reduceat(counts.nodes[:, PerNode.PRESENT], starts)

    def slot(self, final: float) -> int | None:
        """None if that is not in the first half, as `final` is then no steady state."""
        window = self._step * self._STEPS_IN_A_WINDOW
        if self._slots < 2 * window or not final:
            return None
        delivered = self._delivered[:-1].sum(axis=1)
        sums = sliding_window_view(delivered, self._STEPS_IN_A_WINDOW).sum(axis=1)
        distance = np.abs(sums / window - final)
        near = distance <= self._TOLERANCE * final
        noise = self._STANDARD_ERRORS * math.sqrt(max(final * (1 - final), 0) / window)
        return self._reached_for_good(near, away=~near & (distance > noise))

    def fair_slot(self, throughput: float, final_fairness: float, nodes: float) -> int | None:
        """The arguments are those of the second half. None if that half is not fair."""
        steady = self.slot(throughput)
        if steady is None or final_fairness < self._FAIR:
            return None
        steps = math.ceil(self._FRAMES_A_NODE * nodes / throughput / self._step)
        steps = min(max(steps, self._STEPS_IN_A_WINDOW), self._slots // 2 // self._step)
        starts = range(len(self._delivered) - steps)
        indices = np.array([self._fairness(slice(start, start + steps)) for start in starts])
        fair = self._reached_for_good(indices >= self._FAIR, away=indices < self._UNFAIR)
        return None if fair is None else max(steady, fair)

    def _fairness(self, steps: slice) -> float:
        return fairness(self._delivered[steps].sum(axis=0), self._present[steps].sum(axis=0))

    def _reached_for_good(self, near: NDArray[np.bool_], away: NDArray[np.bool_]) -> int | None:
        last_away = np.flatnonzero(away).max(initial=-1)
        reached = np.flatnonzero(near & (np.arange(len(near)) > last_away)) * self._step
        return int(reached[0]) if len(reached) and reached[0] <= self._slots // 2 else None


def digest_lines(batch: pa.RecordBatch) -> bytes:
    """What `trace_sha256` is taken over, as docs/formats.md defines it."""
    lines = pc.binary_join_element_wise(
        *(batch[name].cast(pa.string()) for name in ("slot", "outcome")),
        *(pc.binary_join(batch[name], ",") for name in _DIGESTED_LISTS),
        "|",
    )
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0]
    return bytes(text.as_buffer()) + b"\n"
