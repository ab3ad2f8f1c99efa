"""A control for the predictor. It needs `--set formulation=robust`; see docs/robust.md."""

from collections.abc import Sequence
from dataclasses import replace

from node_agent import Action, Result
from node_agent.methods.robust.policy import RobustPolicy
from node_agent.policies.base import PolicyContext
from node_agent.types import Lesson


class SkipAfterSpoilt(RobustPolicy):
    """Passes over the slot after a collision, or after a failure in a phase of its own."""

    skipping = False

    def __init__(self, context: PolicyContext) -> None:
        robust = context.settings.robust.model_copy(update={"predictor": False})
        settings = context.settings.model_copy(update={"robust": robust})
        super().__init__(replace(context, settings=settings))

    def decide(self) -> Action:
        return Action.SENSE if self.skipping else super().decide()

    def store(
        self,
        action: Action,
        result: Result,
        reward: float,
        features: Sequence[float],
        lesson: Lesson | None,
    ) -> None:
        failed = result is Result.NO_ACK and self.scheduler.mine > 1 / 2
        spoilt = failed or result is Result.COLLISION
        seen = Result.MISSED if self.skipping and spoilt else result
        super().store(action, seen, reward, features, lesson)
        self.skipping = spoilt
