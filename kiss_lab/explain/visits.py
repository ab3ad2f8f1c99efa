"""How often nodes were in each state, and how often they transmitted from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from node_agent.exported.method import Wait
from node_agent.exported.table import ENOUGH_VISITS, Counts, bin_of
from node_agent.policies.table import LAST_SLOTS, last_slot
from node_agent.types import Observation

RETRIES_FROM = (0, 1, 2, 4, 6)
_HIGHEST_IDLE = 2000
_STEPS_UNTIL_DUE = 60  # of a paced idle count
# Idle bins start where these shares of the transmissions lie below, so they are narrow where
# the policy makes up its mind.
_IDLE_QUANTILES = (0.003, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98)
# A node can stay in an open-ended last bin for good, so its figure must rest on more.
_VISITS_IN_LAST_BIN = 200


@dataclass(frozen=True)
class Visits:
    retries_from: list[int]
    idle_from: list[float]
    with_frame: Counts  # [last slot, retry bin, idle bin]
    without_frame: Counts  # [last slot]
    due: float | None  # the idle count of a frame that is due, where the count is paced

    @classmethod
    def empty(cls, wait: Wait) -> Self:
        """With the finest idle bins."""
        due = wait.due
        idle_from: list[float] = list(range(_HIGHEST_IDLE + 1))
        if due is not None:
            steps = range(round(wait.longest / due * _STEPS_UNTIL_DUE) + 1)
            idle_from = [float(f"{due * step / _STEPS_UNTIL_DUE:.4g}") for step in steps]
        with_frame = np.zeros((len(LAST_SLOTS), len(RETRIES_FROM), len(idle_from), 2), np.int64)
        without_frame = np.zeros((len(LAST_SLOTS), 2), np.int64)
        return cls(list(RETRIES_FROM), idle_from, with_frame, without_frame, due)

    def add(self, observation: Observation, transmitted: bool) -> None:
        last = LAST_SLOTS.index(last_slot(observation))
        if observation.buffer:
            retries = bin_of(self.retries_from, observation.retries)
            cell = self.with_frame[last, retries, bin_of(self.idle_from, observation.idle)]
        else:
            cell = self.without_frame[last]
        cell[0] += 1
        if transmitted:
            cell[1] += 1

    def binned(self) -> Self:
        """The same counts in at most 15 idle bins, with rarely reached high bins merged."""
        # Idle 0 follows a transmission or an arrival, or marks a rival's turn: it stands apart.
        sent_by = self.with_frame[:, :, 1:, 1].sum(axis=(0, 1)).cumsum()
        quantiles = 1 + np.searchsorted(sent_by, sent_by[-1] * np.array(_IDLE_QUANTILES))
        starts = sorted({0, int(self.with_frame[:, :, 0].any()), *quantiles.tolist()})
        counts = np.add.reduceat(self.with_frame, starts, axis=2)
        counts = _merge_tail(_merge_tail(counts, axis=1), axis=2)
        _, retry_bins, idle_bins, _ = counts.shape
        idle_from = [self.idle_from[start] for start in starts[:idle_bins]]
        retries_from = self.retries_from[:retry_bins]
        return replace(self, retries_from=retries_from, idle_from=idle_from, with_frame=counts)

    @property
    def idle_feature(self) -> str:
        return "idle_count" if self.due is None else "urgency"

    @property
    def idle_label(self) -> str:
        return "Idle count" if self.due is None else f"Paced idle count ({self.due:g} = due)"

    @property
    def idle_names(self) -> list[str]:
        if self.due is None:
            return bin_names(self.idle_from)
        return [*(f"{start:g}" for start in self.idle_from[:-1]), f"{self.idle_from[-1]:g}+"]

    @property
    def sent_in_one_bin(self) -> bool:
        """Whether a transmission always left the idle count in its first bin."""
        return not self.with_frame[LAST_SLOTS.index("sent"), :, 1:].any()

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each state that occurred."""
        for last, retries, idle in np.argwhere(self.with_frame[..., 0]):
            bins = self.retries_from[retries], self.idle_from[idle]
            yield _row(True, last, *bins, self.with_frame[last, retries, idle])
        for last in np.flatnonzero(self.without_frame[:, 0]):
            yield _row(False, int(last), 0, 0, self.without_frame[last])


def _row(has_frame: bool, last: int, retries: int, idle: float, cell: Counts) -> dict[str, Any]:
    state = {"has_frame": has_frame, "last_slot": LAST_SLOTS[last]}
    return state | {"retries_from": retries, "idle_from": idle} | counted_fields(cell)


def counted_fields(cell: Counts) -> dict[str, Any]:
    visits, transmissions = cell.tolist()
    return {
        "visits": visits,
        "transmissions": transmissions,
        "probability": round(transmissions / visits, 5),
        "enough_visits": visits >= ENOUGH_VISITS,
    }


def _merge_tail(counts: Counts, axis: int) -> Counts:
    by_bin = np.moveaxis(counts[..., 0], axis, 0).sum(axis=(1, 2))
    from_here_on = by_bin[::-1].cumsum()[::-1]
    kept = max(1, int((from_here_on >= _VISITS_IN_LAST_BIN).sum()))
    return np.add.reduceat(counts, np.arange(kept), axis=axis)


def measured(counts: NDArray[Any]) -> NDArray[np.float64]:
    """Transmit probabilities, and NaN where visits are too few."""
    visits = counts[..., 0]
    return np.where(visits >= ENOUGH_VISITS, counts[..., 1] / np.maximum(visits, 1), np.nan)


def bin_names(starts: Sequence[float]) -> list[str]:
    closed = [
        str(start) if end == start + 1 else f"{start}-{end - 1}" for start, end in pairwise(starts)
    ]
    return [*closed, f"{starts[-1]}+"]
