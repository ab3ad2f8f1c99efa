"""A frozen policy from an ONNX file."""

from pathlib import Path

import numpy as np

from kiss_base.errors import InputError
from node_agent.exported.runtime import ExportedNetwork
from node_agent.learner.arrays import saved_floats
from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.plugins import PAPER_LIKE
from node_agent.types import Action, Observation, State, Step


class ExportedPolicy(Policy):
    engine_name = "onnxruntime"

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        path = Path(self.settings.policy)
        self._network = ExportedNetwork(path)
        self._history = np.zeros(self._network.history_shape, np.float32)
        about, given = self._network.description, self.settings.formulation
        trained = f"{path.name} was trained with the formulation {about.formulation!r}"
        if not given and about.formulation not in PAPER_LIKE:
            raise InputError(
                f"{trained}, and a file never loads code; pass it with --set formulation=..."
            )
        if given and list(context.features) != list(about.features):
            raise InputError(
                f"{trained}, on the features {list(about.features)}, "
                f"but {given} gives {list(context.features)}"
            )

    def choose(self, observation: Observation, slot: int | None) -> Action:
        about = self._network.description
        if self.rng.random() < about.epsilon:
            return Action.TX if self.rng.random() < about.explore_tx else Action.SENSE
        noise = self.rng.standard_normal(self._network.noise_size, np.float32)
        tx, sense = self._network.q_values(self._history, noise)[0]
        return Action.TX if tx >= sense else Action.SENSE

    def learn(self, step: Step) -> None:
        self._history[0, :-1] = self._history[0, 1:]
        self._history[0, -1] = step.observation.features

    def save(self) -> State:
        return {"history": self._history.copy()}

    def restore(self, state: State) -> None:
        self._history[:] = saved_floats(state, "history", self._history.shape)
