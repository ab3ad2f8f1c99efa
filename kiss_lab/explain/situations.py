"""The features of the schedule formulation taken together, in words."""

from collections.abc import Sequence

from node_agent.formulations.schedule.formulation import FEATURES

_BUSY_FROM, _SURELY_BUSY_FROM = -0.5, 0.5
SITUATIONS = (
    "Its turn, in a phase that is its own or vacant",
    "Its turn, in a phase that another node may be using",
    "Its turn, in a phase that another node surely uses",
    "Its turn, in a slot that a periodic neighbour blocks",
    "Not its turn",
)


def situation(features: Sequence[float]) -> str:
    value = dict(zip(FEATURES, features, strict=True))
    vacant, unsure, busy, blocked, no_turn = SITUATIONS
    if value["turn"] < 0:
        return no_turn
    if value["blocked"] > 0:
        return blocked
    if value["busy"] < _BUSY_FROM:
        return vacant
    return unsure if value["busy"] < _SURELY_BUSY_FROM else busy
