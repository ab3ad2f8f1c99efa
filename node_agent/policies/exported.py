"""A frozen policy from an ONNX file of either kind."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kiss_base.errors import InputError
from node_agent.exported.description import FIXED_RULES
from node_agent.exported.runtime import ExportedNetwork
from node_agent.learner.arrays import saved_floats
from node_agent.learner.layout import Floats
from node_agent.mac.sensing import SOUNDS_IDLE
from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import MISSED, SENSE, TX, Action, Observation, State, Step
from slot_protocol import Result


class ExportedPolicy(Policy):
    engine_name = "onnxruntime"

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        path = Path(self.settings.policy)
        network = ExportedNetwork(path)
        about, given = network.description, self.settings.formulation
        trained = f"{path.name} was trained with the formulation {about.formulation!r}"
        if not (given or about.is_implied or about.stateful):
            raise InputError(
                f"{trained}, and a file never loads code; pass it with --set formulation=..."
            )
        if given and list(context.features) != list(about.features):
            raise InputError(
                f"{trained}, on the features {list(about.features)}, "
                f"but {given} gives {list(context.features)}"
            )
        self.host: Policy = (StatefulHost if about.stateful else PlainHost)(context, network)

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return self.host.choose(observation, slot)

    def learn(self, step: Step) -> None:
        self.host.learn(step)

    def save(self) -> State:
        return self.host.save()

    def restore(self, state: State) -> None:
        if ("state" in state) != isinstance(self.host, StatefulHost):
            raise InputError(
                f"it was saved with another kind of file than {self.settings.policy}; "
                "only one of the two was exported with --stateful"
            )
        self.host.restore(state)


class PlainHost(Policy):
    """Keeps the history and explores for a file that holds only the network."""

    def __init__(self, context: PolicyContext, network: ExportedNetwork) -> None:
        super().__init__(context)
        self._network = network
        self._history = np.zeros(network.history_shape, np.float32)

    def choose(self, observation: Observation, slot: int | None) -> Action:
        about = self._network.description
        if self.rng.random() < about.epsilon:
            return TX if self.rng.random() < about.explore_tx else SENSE
        noise = self.rng.standard_normal(self._network.noise_size, np.float32)
        tx, sense = self._network.q_values(self._history, noise)[0]
        return TX if tx >= sense else SENSE

    def learn(self, step: Step) -> None:
        self._history[0, :-1] = self._history[0, 1:]
        self._history[0, -1] = step.observation.features

    def save(self) -> State:
        return {"history": self._history.copy()}

    def restore(self, state: State) -> None:
        self._history[:] = saved_floats(state, "history", self._history.shape)


class StatefulHost(Policy):
    """Calls a file that is the whole node. It does so in `learn`, which sees missed slots too."""

    def __init__(self, context: PolicyContext, network: ExportedNetwork) -> None:
        super().__init__(context)
        self._network = network
        self._state = np.zeros(network.state_size, np.float32)
        self._transmit: bool | None = None  # None before the first call
        self._refuse_other_rules()

    @property
    def features(self) -> Floats:
        """Those of the last decision, which end the state. The node's own may have other draws."""
        return self._state[-len(self._network.description.features) :]

    @property
    def memory(self) -> dict[str, Floats]:
        """The method's variables, by name."""
        return {name: self._state[span] for name, span in self._network.state_parts.items()}

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if self._transmit is None:
            self._call(MISSED, observation)
        return TX if self._transmit else SENSE

    def learn(self, step: Step) -> None:
        if self._transmit is None:  # the node missed its very first slot
            self._call(MISSED, step.observation)
        self._call(step.result, step.observation)

    def save(self) -> State:
        return {"state": self._state.copy(), "transmit": self._transmit}

    def restore(self, state: State) -> None:
        if not isinstance(state["transmit"], bool | None):
            raise InputError("the saved policy's 'transmit' is neither true nor false")
        self._state = saved_floats(state, "state", self._state.shape).copy()
        self._transmit = state["transmit"]

    def _call(self, result: Result, observation: Observation) -> None:
        noise = self.rng.standard_normal(self._network.noise_size, np.float32)
        self._transmit, self._state = self._network.step(
            self._state, result, observation.buffer, noise
        )

    def _refuse_other_rules(self) -> None:
        about = self._network.description
        built_in = about.model_dump(include=FIXED_RULES)
        given = self.settings.model_dump() | {"mac": self.settings.effective_mac.model_dump()}
        for key in ("queue", "keep", "deadline", "drop_at_retry_limit"):  # the queue is the host's
            del built_in["mac"][key]
        if {*SOUNDS_IDLE[about.mac.sensing]} <= {*SOUNDS_IDLE[self.settings.mac.sensing]}:
            del built_in["mac"]["sensing"]  # the host's radio may tell less than the file heeds
        advice = "a node that ran with it" if about.parameters else "the node without --stateful"
        for key, fixed, wanted in _differences(built_in, given):
            raise InputError(
                f"{Path(self.settings.policy).name} has {key} = {fixed} built in, so it cannot run "
                f"with {wanted}; leave the setting out, or export {advice}"
            )


def _differences(ours: State, theirs: State, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    for key, value in ours.items():
        if isinstance(value, dict):
            yield from _differences(value, theirs[key], f"{prefix}{key}.")
        elif value != theirs[key]:
            yield prefix + key, value, theirs[key]
