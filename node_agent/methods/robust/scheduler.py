"""Decides whether the coming slot is this node's. See docs/robust.md.

Each slot's event moves the cells of its phase, and two more that follow every slot. The log-odds
of sending are linear in those cells. Every few slots, a small network sets the gains of that line
from the node's running averages. What each cell and average comes to mean is in the weights.
"""

import math
from operator import mul

import numpy as np

from kiss_base.errors import InputError
from node_agent.learner.arrays import saved_count
from node_agent.methods.robust.weights import (
    AVERAGES,
    CELLS,
    PHASE_CELLS,
    RESULTS,
    REVIEW_SLOTS,
    UNUSED,
    Weights,
)
from node_agent.types import ACK, IDLE, MISSED, State
from slot_protocol import Result

# These only scale the network's inputs.
LEAST_SHARE, LOG_SCALE, MIDDLE_CYCLE = 1e-3, 3, 240
_SAVED = ("phases", "recent", "expected", "surprising", "averages", "gains", "empty", "youth")


class Scheduler:
    """Lists and floats are used where every slot passes, since a call to numpy costs more."""

    def __init__(self, weights: Weights, cycle: int) -> None:
        self._weights = weights
        self._cycle = cycle
        self._moves = np.stack([weights.kept, weights.added], axis=-1).tolist()
        self._rates = REVIEW_SLOTS / (REVIEW_SLOTS + cycle * weights.span.astype(float))
        self.phases = [[0.0] * PHASE_CELLS for _ in range(cycle)]
        self.phase = 0  # of the coming slot, which is the first whose result is not known
        self.recent = [0.0] * (CELLS - PHASE_CELLS)
        self.slots = 0  # those not missed
        # Since the last review. The first cell ("mine") splits the node's own results between
        # these two, and the second ("busy") splits what it heard.
        self.expected = [0.0] * RESULTS
        self.surprising = [0.0] * RESULTS
        self.empty = 0.0
        self.averages = np.zeros(AVERAGES)
        self.youth = 1.0
        self._set_gains()

    @property
    def mine(self) -> float:
        """How far the node holds the coming phase, from 0 to 1."""
        return self.phases[self.phase][0]

    def log_odds(self, ahead: int = 0) -> float:
        """Of sending in the coming slot, or in the one that is `ahead` slots after it."""
        terms = (*self.phases[(self.phase + ahead) % self._cycle], *self.recent, 1.0)
        keep, claim = self.gains
        mine = terms[0]
        return float(mine * sum(map(mul, keep, terms)) + (1 - mine) * sum(map(mul, claim, terms)))

    def remember(self, result: Result, had_frame: bool) -> None:
        phase = self.phase
        self.phase = (phase + 1) % self._cycle
        if result is MISSED:
            return
        cells = self.phases[phase]
        share = cells[result < ACK]
        self.expected[result] += share
        self.surprising[result] += 1 - share
        self.empty += not had_frame
        moves = self._moves[UNUSED if result is IDLE and not had_frame else result]
        cells = [k * cell + a for (k, a), cell in zip(moves, cells + self.recent, strict=True)]
        self.phases[phase], self.recent = cells[:PHASE_CELLS], cells[PHASE_CELLS:]
        self.slots += 1
        if not self.slots % REVIEW_SLOTS:
            self._review()

    def _review(self) -> None:
        acknowledged = self.expected[ACK] + self.surprising[ACK]
        totals = [*self.expected, *self.surprising, acknowledged, self.empty, self.empty]
        # A young node's averages are plain means.
        rates = np.maximum(self._rates[:-1], REVIEW_SLOTS / self.slots)
        self.averages += rates * (np.array(totals) / REVIEW_SLOTS - self.averages)
        self.youth *= 1 - float(self._rates[-1])
        self.expected, self.surprising, self.empty = [0.0] * RESULTS, [0.0] * RESULTS, 0.0
        self._set_gains()

    def _set_gains(self) -> None:
        weights = self._weights
        means = [sum(column) / self._cycle for column in zip(*self.phases, strict=True)]
        shares = np.concatenate([self.averages, means])
        # As logarithms, so that one network serves 1 node and 200.
        scaled = np.log((shares + LEAST_SHARE) / (1 + LEAST_SHARE - shares)) / LOG_SCALE + 1
        inputs = np.concatenate([scaled, [self.youth, math.log(self._cycle / MIDDLE_CYCLE), 1]])
        units = np.maximum(weights.hidden @ inputs, 0)
        gains = weights.output[..., :-1] @ units + weights.output[..., -1]
        gains[:, -1] += weights.direct @ inputs
        self.gains: list[list[float]] = gains.tolist()

    def save(self) -> State:
        arrays = {name: np.array(getattr(self, name)) for name in _SAVED}
        return arrays | {"phase": self.phase, "slots": self.slots}

    def restore(self, state: State) -> None:
        for name in _SAVED:
            saved, shape = np.asarray(state.get(name)), np.shape(getattr(self, name))
            if saved.dtype.kind != "f" or saved.shape != shape or not np.isfinite(saved).all():
                raise InputError(f"the saved scheduler's {name!r} is not {shape} finite numbers")
            setattr(self, name, saved.astype(float) if name == "averages" else saved.tolist())
        self.phase = saved_count(state, "phase") % self._cycle
        self.slots = saved_count(state, "slots")
