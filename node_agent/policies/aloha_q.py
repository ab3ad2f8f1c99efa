"""ALOHA-Q: one value for each slot of a repeating frame, and one attempt a frame in the best."""

import numpy as np

from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.baselines import DEFAULT_FRAME_SLOTS
from node_agent.types import Action, Observation, State, Step
from slot_protocol import Result


class AlohaQ(Policy):
    """A node counts its frames from its own first slot, so it needs no common clock."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._frame = self.settings.aloha_q.frame or context.node_count or DEFAULT_FRAME_SLOTS
        self._values = np.zeros(self._frame)
        self._position = 0
        self._chosen = self._best_slot()

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return Action.TX if observation.buffer and self._position == self._chosen else Action.SENSE

    def learn(self, step: Step) -> None:
        if step.action is Action.TX:
            reward = 1.0 if step.result is Result.ACK else -1.0
            error = reward - self._values[self._position]
            self._values[self._position] += self.settings.aloha_q.learning_rate * error
        self._position += 1
        if self._position == self._frame:
            self._position = 0
            self._chosen = self._best_slot()

    def _best_slot(self) -> int:
        best = np.flatnonzero(self._values == self._values.max())
        return int(best[int(self.rng.random() * len(best))])

    def save(self) -> State:
        return {"values": self._values.copy(), "position": self._position, "chosen": self._chosen}

    def restore(self, state: State) -> None:
        if len(state["values"]) != self._frame:
            raise ValueError(f"it was saved with aloha_q.frame = {len(state['values'])}")
        self._values[:] = state["values"]
        self._position, self._chosen = state["position"], state["chosen"]
