"""The schedule formulation for export and explain."""

from collections.abc import Sequence

from node_agent.exported.arithmetic import Tensor
from node_agent.exported.method import Method
from node_agent.exported.slot import Slot
from node_agent.methods.schedule import graph
from node_agent.methods.schedule.table import ScheduleLookup

_MAYBE_BUSY_FROM, _SURELY_BUSY_FROM = -0.5, 0.5
SITUATIONS = (
    "Its turn, in a phase that is its own or vacant",
    "Its turn, in a phase that another node may be using",
    "Its turn, in a phase that another node surely uses",
    "Its turn, in a slot that a periodic neighbour blocks",
    "Not its turn",
)


class ScheduleMethod(Method):
    table = ScheduleLookup
    situations = SITUATIONS

    def update(self, slot: Slot) -> None:
        graph.update(slot, self.settings.schedule)

    def observe(self, slot: Slot) -> list[Tensor]:
        return graph.features(slot, self.settings.schedule)

    def situation(self, features: Sequence[float]) -> str:
        turn, busy, blocked = features
        vacant, unsure, in_use, in_blocked_slot, no_turn = SITUATIONS
        if turn < 0:
            return no_turn
        if blocked > 0:
            return in_blocked_slot
        if busy < _MAYBE_BUSY_FROM:
            return vacant
        return unsure if busy < _SURELY_BUSY_FROM else in_use
