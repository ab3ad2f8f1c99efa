"""The features of the schedule formulation taken together: in words, and as a table's cells."""

from collections.abc import Sequence

from node_agent.policies.table import SCHEDULE_CASES, bin_of, schedule_case

# An odd number of bins keeps their edges off the round values that `busy` often has.
_BUSY_BINS = 11
BUSY_FROM = tuple(round(2 * index / _BUSY_BINS - 1, 2) for index in range(_BUSY_BINS))

_MAYBE_BUSY_FROM, _SURELY_BUSY_FROM = -0.5, 0.5
SITUATIONS = (
    "Its turn, in a phase that is its own or vacant",
    "Its turn, in a phase that another node may be using",
    "Its turn, in a phase that another node surely uses",
    "Its turn, in a slot that a periodic neighbour blocks",
    "Not its turn",
)


def situation(features: Sequence[float]) -> str:
    turn, busy, blocked = features
    vacant, unsure, in_use, in_blocked_slot, no_turn = SITUATIONS
    if turn < 0:
        return no_turn
    if blocked > 0:
        return in_blocked_slot
    if busy < _MAYBE_BUSY_FROM:
        return vacant
    return unsure if busy < _SURELY_BUSY_FROM else in_use


def table_cell(features: Sequence[float]) -> tuple[int, int]:
    turn, busy, blocked = features
    return SCHEDULE_CASES.index(schedule_case(turn, blocked)), bin_of(BUSY_FROM, busy)
