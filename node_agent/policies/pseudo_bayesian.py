"""Rivest's pseudo-Bayesian ALOHA: estimate the backlog from feedback, and send with 1 over it."""

import math

from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import Action, Observation, State, Step
from slot_protocol import Result

# How the mean of a Poisson belief moves after each outcome, when one attempt is expected.
_AFTER_COLLISION = 1 / (math.e - 2)
_EVIDENCE = {
    Result.IDLE: -1.0,
    Result.SUCCESS: -1.0,
    Result.ACK: -1.0,
    Result.COLLISION: _AFTER_COLLISION,
    Result.NO_ACK: _AFTER_COLLISION,
}


class PseudoBayesian(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._arrival_rate = self.settings.pseudo_bayesian.arrival_rate
        self._backlog = 1.0

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if observation.buffer and self.rng.random() * self._backlog < 1:
            return Action.TX
        return Action.SENSE

    def learn(self, step: Step) -> None:
        evidence = _EVIDENCE.get(step.result)  # a missed slot gives none
        if evidence is not None:
            self._backlog = max(1.0, self._backlog + evidence + self._arrival_rate)

    def save(self) -> State:
        return {"backlog": self._backlog}

    def restore(self, state: State) -> None:
        self._backlog = float(state["backlog"])
