"""The robust node for export and explain."""

import numpy as np

from kiss_base.logs import log
from node_agent.exported.arithmetic import Tensor
from node_agent.exported.learner import FrozenLearner
from node_agent.exported.method import Method
from node_agent.exported.slot import Slot
from node_agent.methods.robust import graph, predictor, weights
from node_agent.methods.robust.study import RobustStudy
from node_agent.methods.robust.table import SchedulerTable
from node_agent.types import State


class RobustMethod(Method):
    policy = "robust"
    table = SchedulerTable
    is_whole = True
    compared = "whole node", "scheduler alone"

    def freeze(self, saved: State, features: int) -> tuple[State | None, int]:
        self.parameters = weights.checked(saved["weights"]).tolist()
        has_predictor = self.settings.robust.predictor and saved["predictor"] is not None
        if has_predictor and saved["predictor"].get("earlier"):
            log.warning(
                "the predictor is left out: it learned with late feedback, and exports have none"
            )
            has_predictor = False
        robust = self.settings.robust.model_copy(
            update={"weights": None, "predictor": has_predictor}
        )
        self.settings = self.settings.model_copy(update={"robust": robust})
        return saved["predictor"] if has_predictor else None, len(predictor.FEATURES)

    def update(self, slot: Slot) -> None:
        robust, counts = self.settings.robust, ~slot.missed
        if robust.predictor:
            counts &= ~graph.witness(slot, self.settings)
        vector = np.array(self.parameters, np.float32)
        graph.remember(slot, weights.Weights.of(vector), robust.cycle, counts)

    def observe(self, slot: Slot) -> list[Tensor]:
        return [slot.had_frame, slot.has_frame]

    def decide(self, slot: Slot, learner: FrozenLearner | None) -> Tensor:
        turn = graph.has_turn(slot)
        return turn & ~graph.passes_over(slot, self.settings, learner) if learner else turn

    def study(self) -> RobustStudy:
        return RobustStudy(self.settings)
