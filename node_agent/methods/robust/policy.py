"""Sends in the slots that the scheduler gives it, unless the predictor passes them over."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.methods.robust import weights
from node_agent.methods.robust.formulation import FEATURES
from node_agent.methods.robust.predictor import Predictor
from node_agent.methods.robust.scheduler import Scheduler
from node_agent.policies.base import FeaturePolicy, PolicyContext
from node_agent.random_block import RandomBlock
from node_agent.types import MISSED, SENSE, TX, Action, LearningFigures, Lesson, State
from slot_protocol import Result


class RobustPolicy(FeaturePolicy):
    takes_late_feedback = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        if list(context.features) != list(FEATURES):
            raise InputError(
                f"the robust policy needs the robust formulation, not "
                f"{self.settings.formulation_name}; use --preset robust"
            )
        robust = self.settings.robust
        self._take_weights(weights.read(Path(robust.weights or weights.SHIPPED)))
        self._context = context
        self.predictor = Predictor(context) if robust.predictor else None
        self.engine_name = self.predictor.engine_name if self.predictor else None
        self._logistic = RandomBlock(self.rng, "logistic")
        self._has_frame = False  # the MAC has not shown its queue yet

    def _take_weights(self, vector: weights.Floats) -> None:
        self.weights = vector
        self.scheduler = Scheduler(weights.Weights.of(vector), self.settings.robust.cycle)

    def expect_delay(self, slots: int) -> None:
        """Weights that are not the shipped ones stay. A predictor knows only one delay."""
        old, new = weights.shipped(self.feedback_delay), weights.shipped(slots)
        super().expect_delay(slots)
        may_change = old != new and self.settings.robust.weights is None
        if may_change and np.array_equal(self.weights, weights.read(old)):
            if self.scheduler.slots:
                log.warning("the scheduler starts afresh, with weights for this delay", delay=slots)
            self._take_weights(weights.read(new))
        if self.predictor:
            if self.predictor.has_learned:
                log.warning("the predictor starts afresh, as the delay changed", delay=slots)
            self.predictor = Predictor(self._context, slots)

    def decide(self) -> Action:
        # Asked in every slot, since what it passes over is part of its history.
        if (self.predictor and self.predictor.passes_over()) or not self._has_frame:
            return SENSE
        return TX if self.scheduler.log_odds(self.feedback_delay) > self._logistic.draw() else SENSE

    def store(
        self,
        action: Action,
        result: Result,
        reward: float,
        features: Sequence[float],
        lesson: Lesson | None,
    ) -> None:
        had_frame, self._has_frame = bool(features[0]), bool(features[1])
        if predictor := self.predictor:
            # What the outside did to a slot says nothing of whose phase it is.
            if predictor.witness(result, self.scheduler.mine > 1 / 2):
                result = MISSED
            self.owed_updates += predictor.owed_updates
            predictor.owed_updates = 0
        self.scheduler.remember(result, had_frame)

    def train(self, updates: int) -> None:
        if self.predictor:
            self.predictor.train(updates)

    def take_learning_figures(self) -> LearningFigures:
        return self.predictor.take_learning_figures() if self.predictor else LearningFigures()

    def save(self) -> State:
        return {
            "weights": weights.split(self.weights),
            "scheduler": self.scheduler.save(),
            "predictor": self.predictor.save() if self.predictor else None,
            "draws": list(self._logistic.unused),
            "has_frame": self._has_frame,
        }

    def restore(self, state: State) -> None:
        """The saved weights go on, unless `robust.weights` names others."""
        saved, named = weights.checked(state["weights"]), self.settings.robust.weights
        if named is None:
            self._take_weights(saved)
        if np.array_equal(saved, self.weights):
            self.scheduler.restore(state["scheduler"])
        else:  # the cells meant something else to the saved weights
            log.warning("the scheduler starts afresh, with other weights", weights=named)
        if self.predictor and state["predictor"] is not None:
            self.predictor.restore(state["predictor"])
        self._logistic.unused = list(state["draws"])
        self._has_frame = bool(state["has_frame"])
