"""ALOHA-QT, by de Alfaro, Zhang and Garcia-Luna-Aceves: weights on a tree of periodic schedules.

The schedule (k, 2^m) is due when the node's own count of slots, modulo 2^m, is k. Its weight is at
index 2^m - 1 + k. The *cycle* is the longest period, and a *phase* is a slot's place in it.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.baselines import AlohaQtSettings
from node_agent.types import ACK, IDLE, MISSED, SENSE, TX, Action, Observation, State, Step

_FIRST_NOISE = 0.1
_LEVEL_DISCOUNT = 1.2


@cache
def _schedules_due(depth: int) -> NDArray[np.intp]:
    """For each phase, the schedule of each period that is due in it."""
    periods = 2 ** np.arange(depth + 1)
    return np.asarray(periods - 1 + np.arange(2**depth)[:, None] % periods, np.intp)


@cache
def _phases_covered(depth: int) -> tuple[int, ...]:
    """For each schedule, the phases in which it is due, as the bits of a number."""
    covered = [0] * (2 ** (depth + 1) - 1)
    for phase, due in enumerate(_schedules_due(depth).tolist()):
        for schedule in due:
            covered[schedule] |= 1 << phase
    return tuple(covered)


class AlohaQt(Policy):
    """Every period divides the cycle, so nodes need not agree on where a cycle starts."""

    section = "aloha_qt"

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        own: AlohaQtSettings = getattr(self.settings, self.section)
        self._own = own
        self._cycle: int = 2**own.depth
        self._due = _schedules_due(own.depth)
        self._covered = _phases_covered(own.depth)
        levels = np.arange(own.depth + 1)
        level = np.repeat(levels, 2**levels)
        noise = 1 - _FIRST_NOISE + _FIRST_NOISE * self.rng.random(len(level))
        self._weights = own.first_weight * noise / _LEVEL_DISCOUNT**level
        self._ample_total = own.first_weight * len(level)
        self._phase = 0
        self._wanted = self._phases_followed()

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return TX if observation.buffer and self._wanted >> self._phase & 1 else SENSE

    def learn(self, step: Step) -> None:
        if step.result is not MISSED:
            self._reweigh(self._exponent(step), step.action is TX and self._gives_up())
            self._wanted = self._phases_followed()
        self._phase = (self._phase + 1) % self._cycle

    def _exponent(self, step: Step) -> float:
        if step.result is IDLE:
            return self._own.idle_gain
        return self._own.success_gain if step.result is ACK else -self._own.busy_loss

    def _gives_up(self) -> bool:
        return self.rng.random() < self._own.give_up

    def _reweigh(self, exponent: float, give_up: bool) -> None:
        weights, due = self._weights, self._due[self._phase]
        # With so few due, plain floats are quicker than numpy.
        before = weights[due].tolist()
        if give_up:
            after = [0.0] * len(before)
        else:
            draws = self.rng.random(len(before)).tolist()
            scaled = [w * math.exp(exponent * u) for w, u in zip(before, draws, strict=True)]
            after = scaled if exponent < 0 else [min(w, 1.0) for w in scaled]
        weights[due] = after
        lost = math.fsum(before) - math.fsum(after)
        if lost > 0 and np.add.reduce(weights) < self._ample_total:
            shares = self.rng.random(len(weights))
            shares *= lost / np.add.reduce(shares)
            weights += shares
            np.minimum(weights, 1.0, out=weights)

    def _phases_followed(self) -> int:
        """The phases in which the node would send, as the bits of a number."""
        weights, threshold = self._weights, self._own.threshold
        heaviest = weights.argmax()
        phases = self._covered[heaviest]
        if weights[heaviest] > threshold:
            for schedule in (weights > threshold).nonzero()[0].tolist():
                phases |= self._covered[schedule]
        return phases

    def save(self) -> State:
        return {"weights": self._weights.copy(), "phase": self._phase}

    def restore(self, state: State) -> None:
        if len(state["weights"]) != len(self._weights):
            depth = len(state["weights"]).bit_length() - 1
            raise ValueError(f"it was saved with {self.section}.depth = {depth}")
        self._weights[:] = state["weights"]
        self._phase = state["phase"]
        self._wanted = self._phases_followed()
