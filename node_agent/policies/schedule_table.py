"""The features of the `schedule` preset under a fixed rule: the control for what learning adds."""

from kiss_base.errors import InputError
from node_agent.formulations.schedule.formulation import FEATURES
from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import SENSE, TX, Action, Observation

# One idle slot brings any phase under this, and one success brings any phase over it.
_BUSY = 0.04


class ScheduleTable(Policy):
    """Takes every turn, unless the phase is another node's or a periodic neighbour's."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        if list(context.features) != list(FEATURES):
            name = self.settings.formulation_name
            raise InputError(f"schedule-table needs the formulation schedule, not {name}")

    def choose(self, observation: Observation, slot: int | None) -> Action:
        turn, busy, blocked = observation.features
        return TX if turn > 0 and busy < _BUSY and blocked <= 0 else SENSE
