"""The features of the `schedule` preset under a fixed rule: the control for what learning adds."""

from kiss_base.errors import InputError
from node_agent.methods.schedule.formulation import FEATURES
from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import SENSE, TX, Action, Observation

# One idle slot brings any phase under this, and one success brings any phase over it.
_BUSY = 0.04


class ScheduleTable(Policy):
    """Sends a waiting frame in every turn, unless the phase is busy or blocked."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        if list(context.features) != list(FEATURES):
            name = self.settings.formulation_name
            raise InputError(f"schedule-table needs the formulation schedule, not {name}")

    def choose(self, observation: Observation, slot: int | None) -> Action:
        turn, busy, blocked = observation.features
        is_free = busy < _BUSY and blocked <= 0
        return TX if observation.buffer and turn > 0 and is_free else SENSE
