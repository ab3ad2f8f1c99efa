"""Runs a formulation for a node, and turns what it returns into what a policy is given."""

import math
from collections.abc import Mapping
from typing import Any

from kiss_base.errors import InputError, RunError
from node_agent.formulations.base import MAX_FEATURES, Formulation, FormulationContext
from node_agent.formulations.paper import paper_observation
from node_agent.settings.plugins import FORMULATIONS
from node_agent.types import MISSED, SENSE, TX, Observation, SlotReport, State, Step, make_tuple


class Observer:
    def __init__(self, context: FormulationContext, first_slot: SlotReport) -> None:
        self.name = context.settings.formulation_name
        self.formulation: Formulation = FORMULATIONS.load(self.name, Formulation)(context)
        self.features = self._declared_features()
        self._is_users = self.name not in FORMULATIONS.built_in
        self._teaches = type(self.formulation).lesson is not Formulation.lesson
        self._grace = context.settings.reward.grace
        self.step(first_slot)

    def step(self, slot: SlotReport) -> Step:
        formulation = self.formulation
        reward = 0.0 if slot.result is MISSED else formulation.reward(slot)
        lesson = formulation.lesson(slot) if self._teaches and slot.result is not MISSED else None
        features = formulation.observe(slot)
        if self._is_users:
            (reward,) = self._finite([reward], 1, "reward() must return a finite number")
            if lesson is not None:
                self._finite([lesson.reward], 1, "a lesson's reward must be a finite number")
            rule = f"observe() must return a finite number for each of {', '.join(self.features)}"
            features = self._finite(features, len(self.features), rule)
        if type(features) is Observation:
            observation = features
        else:
            observation = paper_observation(slot, slot.idle_count)
            observation.own_features = features
        if lesson is not None:
            observation.lesson = lesson
        urgency = formulation.urgency
        observation.urgency = slot.idle_count / self._grace if urgency is None else urgency
        observation.idle_count = slot.idle_count
        self.observation: Observation = observation
        return make_tuple(Step, (TX if slot.sent else SENSE, slot.result, reward, observation))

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
            self.observation = Observation(*state["observation"])
            for name in Observation.__annotations__.keys() & state["attributes"]:
                setattr(self.observation, name, state["attributes"][name])
