"""A policy under the schedule formulation as a lookup table."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field, field_validator, model_validator

from node_agent.exported.arithmetic import Tensor
from node_agent.exported.c_slot import CSlot
from node_agent.exported.table import (
    DECIMALS,
    Bins,
    Cell,
    Cells,
    Probability,
    Table,
    bin_in_c,
    bin_of,
    estimate,
    happens,
    rising,
    thresholds,
)
from node_agent.mac.settings import MacSettings
from node_agent.settings import NodeSettings
from node_agent.settings.schedule import ScheduleSettings
from node_agent.types import Observation

# The rows of a schedule's table, by its features `turn` and `blocked`.
ScheduleCase = Literal["no_turn", "turn", "no_turn_blocked", "turn_blocked"]
SCHEDULE_CASES: tuple[ScheduleCase, ...] = get_args(ScheduleCase)
# An odd number of bins keeps their edges off the round values that `busy` often has.
_BUSY_BINS = 11
BUSY_FROM = tuple(round(2 * index / _BUSY_BINS - 1, 2) for index in range(_BUSY_BINS))


def schedule_case(turn: float, blocked: float) -> ScheduleCase:
    return SCHEDULE_CASES[(turn > 0) + 2 * (blocked > 0)]


class ScheduleLookup(Table):
    """Of the schedule formulation, whose features do not say whether a frame is waiting."""

    formulation: Literal["schedule"] = "schedule"
    busy_from: Annotated[list[Annotated[float, Field(ge=-1, le=1, strict=True)]], Bins]
    transmit: dict[ScheduleCase, list[Probability]]  # [case][busy bin]
    mac: MacSettings = Field(default_factory=lambda: MacSettings(empty_transmissions=False))
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)

    @field_validator("busy_from")
    @classmethod
    def _check_starts(cls, starts: list[float]) -> list[float]:
        return rising(starts, -1)

    @field_validator("mac", mode="before")
    @classmethod
    def _silent_unless_told(cls, mac: object) -> object:
        return {"empty_transmissions": False} | mac if isinstance(mac, dict) else mac

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        for case in SCHEDULE_CASES:
            if len(self.transmit.get(case, ())) != len(self.busy_from):
                raise ValueError(
                    f"transmit.{case} must have {len(self.busy_from)} values "
                    "(one for each of busy_from)"
                )
        return self

    def transmit_probability(self, observation: Observation) -> float:
        turn, busy, blocked = observation.features
        return self.transmit[schedule_case(turn, blocked)][bin_of(self.busy_from, busy)]

    def decide(self, slot: CSlot, features: Sequence[Tensor]) -> Tensor:
        turn, busy, blocked = features
        slot.macros["CYCLE"] = self.schedule.cycle
        column = bin_in_c(slot, "busy_from", np.array(self.busy_from, np.float32), busy)
        cells = thresholds(slot, "transmit", [self.transmit[case] for case in SCHEDULE_CASES])
        row = (turn > 0) + 2 * (blocked > 0)
        return happens(slot, cells.take(row * len(self.busy_from) + column))

    @classmethod
    def cell(cls, features: Sequence[float]) -> Cell:
        turn, busy, blocked = features
        return SCHEDULE_CASES.index(schedule_case(turn, blocked)), bin_of(BUSY_FROM, busy)

    @classmethod
    def distil(cls, counts: Cells, rules: NodeSettings, parameters: Sequence[float]) -> Self:
        """Each cell is its frequency, drawn toward the next busier one's, and the last toward 0.

        So where the policy was never seen, as in a blocked slot, the table errs toward silence.
        """
        cells = np.zeros((len(SCHEDULE_CASES), len(BUSY_FROM) + 1))
        for row, column in reversed(list(np.ndindex(len(SCHEDULE_CASES), len(BUSY_FROM)))):
            seen = counts.get((row, column), np.zeros(2, np.int64))
            cells[row, column] = estimate(seen, cells[row, column + 1])
        return cls(
            busy_from=list(BUSY_FROM),
            transmit=dict(zip(SCHEDULE_CASES, cells[:, :-1].round(DECIMALS).tolist(), strict=True)),
            mac=rules.effective_mac,
            schedule=rules.schedule,
        )
