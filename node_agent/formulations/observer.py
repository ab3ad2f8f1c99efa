"""Runs a formulation for a node, and turns what it returns into what a policy is given."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from kiss_base.errors import InputError, RunError
from node_agent.formulations.base import MAX_FEATURES, Formulation, FormulationContext
from node_agent.formulations.observation import paper_values
from node_agent.settings.plugins import FORMULATIONS
from node_agent.types import (
    MISSED,
    SENSE,
    TX,
    Lesson,
    Observation,
    SlotReport,
    State,
    Step,
    make_tuple,
)


class Observer:
    """Holds what the formulation made of the latest slot."""

    reward: float
    lesson: Lesson | None = None
    values: Sequence[float]  # one for each of `features`

    def __init__(self, context: FormulationContext, first_slot: SlotReport) -> None:
        self.name = context.settings.formulation_name
        self.formulation: Formulation = FORMULATIONS.load(self.name, Formulation)(context)
        self.features = self._declared_features()
        self._is_users = self.name not in FORMULATIONS.built_in
        self._is_observation = self.formulation.is_observation and not self._is_users
        self._teaches = type(self.formulation).lesson is not Formulation.lesson
        self._grace = context.settings.reward.grace
        self.update(first_slot)

    def update(self, slot: SlotReport) -> None:
        formulation = self.formulation
        if slot.result is MISSED:
            self.reward, self.lesson = 0.0, None
        else:
            self.reward = formulation.reward(slot)
            if self._teaches:
                self.lesson = formulation.lesson(slot)
        self.values = formulation.observe(slot)
        if self._is_users:
            self._check()
        self._slot = slot
        self._observation: Observation | None = None

    @property
    def observation(self) -> Observation:
        """It is made only when asked for, since a `FeaturePolicy` does without it."""
        observation = self._observation
        if observation is None:
            slot, urgency = self._slot, self.formulation.urgency
            if self._is_observation:
                observation = make_tuple(Observation, self.values)
            else:
                observation = make_tuple(Observation, paper_values(slot, slot.idle_count))
                observation.own_features = self.values
            if self.lesson is not None:
                observation.lesson = self.lesson
            observation.urgency = slot.idle_count / self._grace if urgency is None else urgency
            observation.idle_count = slot.idle_count
            self._observation = observation
        return observation

    def last_step(self) -> Step:
        action = TX if self._slot.sent else SENSE
        return make_tuple(Step, (action, self._slot.result, self.reward, self.observation))

    def _check(self) -> None:
        (self.reward,) = self._finite([self.reward], 1, "reward() must return a finite number")
        if self.lesson is not None:
            self._finite([self.lesson.reward], 1, "a lesson's reward must be a finite number")
        rule = f"observe() must return a finite number for each of {', '.join(self.features)}"
        self.values = self._finite(self.values, len(self.features), rule)

    def _finite(self, values: Any, count: int, rule: str) -> tuple[float, ...]:
        try:
            if len(values) == count and all(map(math.isfinite, values)):
                return tuple(map(float, values))
        except TypeError:
            pass
        raise RunError(f"formulation {self.name}: {rule}, and gave {repr(values)[:200]}")

    def _declared_features(self) -> dict[str, str]:
        declared = getattr(self.formulation, "features", None)
        if not (
            isinstance(declared, Mapping)
            and 1 <= len(declared) <= MAX_FEATURES
            and all(isinstance(text, str) for item in declared.items() for text in item)
        ):
            raise InputError(
                f"formulation {self.name} needs `features`: a dictionary from each feature's name "
                f"to its meaning, with 1 to {MAX_FEATURES} entries"
            )
        return dict(declared)

    def save(self) -> State:
        return {
            "name": self.name,
            "features": self.features,
            "observation": list(self.observation),
            "attributes": dict(vars(self.observation)),
            "own": self.formulation.save(),
        }

    def restore(self, state: State) -> None:
        """The state of another formulation is passed over, and this one starts afresh."""
        if state["name"] == self.name and list(state["features"]) == list(self.features):
            self.formulation.restore(state["own"])
            self._observation = Observation(*state["observation"])
            for name in Observation.__annotations__.keys() & state["attributes"]:
                setattr(self._observation, name, state["attributes"][name])
            self.values = self._observation.features
