"""The scheduler alone as a table of its weights, which is what a node in C runs."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator

from node_agent.exported.arithmetic import Tensor
from node_agent.exported.c_slot import CSlot
from node_agent.exported.table import Cells, Table
from node_agent.mac.settings import MacSettings
from node_agent.methods.robust import graph, weights
from node_agent.methods.robust.scheduler import Scheduler
from node_agent.settings import NodeSettings
from node_agent.settings.robust import RobustSettings
from node_agent.types import Observation, Step

_Weight = Annotated[float, Field(ge=-1e4, le=1e4, strict=True)]


class _Alone(Scheduler):
    def transmit_probability(self, observation: Observation) -> float:
        return observation.buffer * (1 + math.tanh(self.log_odds() / 2)) / 2

    def learn(self, step: Step) -> None:
        had_frame, _ = step.observation.features
        self.remember(step.result, bool(had_frame))


class SchedulerTable(Table):
    formulation: Literal["robust"] = "robust"
    mac: MacSettings = Field(default_factory=MacSettings)
    robust: RobustSettings = RobustSettings(predictor=False)
    weights: list[_Weight] = Field(min_length=weights.COUNT, max_length=weights.COUNT)

    @field_validator("robust")
    @classmethod
    def _alone(cls, robust: RobustSettings) -> RobustSettings:
        if robust.weights or (robust.predictor and "predictor" in robust.model_fields_set):
            raise ValueError("a table has its own weights and no predictor")
        return robust.model_copy(update={"predictor": False})

    @property
    def parameters(self) -> list[float]:
        return self.weights

    def start(self, settings: NodeSettings) -> _Alone:
        return _Alone(weights.Weights.of(np.array(self.weights, np.float32)), settings.robust.cycle)

    def decide(self, slot: CSlot, features: Sequence[Tensor]) -> Tensor:
        slot.macros["CYCLE"] = self.robust.cycle
        return graph.has_turn(slot)

    @classmethod
    def distil(cls, counts: Cells, rules: NodeSettings, parameters: Sequence[float]) -> Self:
        """The scheduler is small enough as it is."""
        return cls(
            mac=rules.effective_mac,
            robust=RobustSettings(cycle=rules.robust.cycle, predictor=False),
            weights=[float(str(np.float32(each))) for each in parameters],  # in the fewest digits
        )
