"""The share of the slots that a node aims for, set from what it hears.

Nodes that hear the same slots take the same steps. Each step is also a little smaller, or more
negative, for a node that aims lower, which brings a newcomer and the others to one share.
"""

import math
from dataclasses import asdict, dataclass

from node_agent.settings.schedule import ScheduleSettings
from node_agent.types import COLLISION, IDLE, NO_ACK, SlotReport, State

MAX_LOG_INTERVAL = 8.0
# The weights below are given for this log interval, which is that of about 20 nodes. Each falls
# by its slope, as a fraction, for each unit above it, down to its floor.
PIVOT = 3.0
SPARE_SLOPE, SPARE_FLOOR = 0.9, 0.2
COLLISION_WEIGHT, COLLISION_SLOPE, COLLISION_FLOOR = 0.6, 0.4, 0.37
# An idle slot in a phase that was just in use may be a missed detection, and counts for less.
USED_DISCOUNT = 1.9

# Steps of the moving averages in `Losses`.
OWN_LOSS_STEP, CLAIM_LOSS_STEP, LOSS_STEP, ONE_OFF_STEP = 0.02, 0.02, 0.04, 0.001
# Hidden nodes: idle slots count for less once most claims fail, and many attempts of all kinds.
DOUBT_FROM, DOUBT_PER_CLAIM_LOSS, DOUBT_PER_LOSS = 0.68, 3.5, 2.1
# Random access: frames get through once and do not return, and own phases are hit.
ONE_OFF_USED = 0.58, 0.68  # the range of `used` after a single success
RANDOM_ACCESS_SCALE, RANDOM_ACCESS_FROM = 330.0, 0.22
# Beside random access, the node steers to this much idle time, which those neighbours live on.
OPEN_SHARE, OPEN_SLOPE, OPEN_PER_COLLISION = 0.256, 0.164, 0.16


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def vacancy(used: float) -> float:
    """How far a phase counts as nobody's, from 0 to 1."""
    return 1 - USED_DISCOUNT * used if USED_DISCOUNT * used < 1 else 0.0


@dataclass(slots=True)
class Losses:
    """Moving averages that tell a clean channel from hidden nodes and from random access."""

    own: float = 0.0  # failures per attempt in the node's own phases
    claim: float = 0.0  # failures per attempt in other phases
    overall: float = 0.0  # failures per attempt
    one_off: float = 0.0  # slots that were idle one cycle after a first success


class FairShare:
    def __init__(self, settings: ScheduleSettings) -> None:
        self._gain, self._spare = settings.gain, settings.spare
        self._log_interval = math.log(settings.first_interval)
        self._losses = Losses()
        self.rate = math.exp(-self._log_interval)  # frames a slot

    def update(self, slot: SlotReport, used: float, own: bool) -> None:
        """`used` and `own` describe the slot's phase as it was before the slot."""
        losses, idle, failed = self._losses, slot.result is IDLE, slot.result is NO_ACK
        collision = failed or slot.result is COLLISION
        one_off = idle and ONE_OFF_USED[0] < used < ONE_OFF_USED[1]
        losses.one_off += ONE_OFF_STEP * (one_off - losses.one_off)
        if slot.sent:
            losses.overall += LOSS_STEP * (failed - losses.overall)
            if own:
                losses.own += OWN_LOSS_STEP * (failed - losses.own)
            else:
                losses.claim += CLAIM_LOSS_STEP * (failed - losses.claim)

        # Each of the two is the evidence for a longer interval, beside one kind of neighbour.
        above = self._log_interval - PIVOT
        scheduled = self._spare * max(1 - SPARE_SLOPE * above, SPARE_FLOOR)
        random = OPEN_SHARE - OPEN_SLOPE * above
        if collision:  # in a phase that is in use, it is noise rather than contention
            weight = COLLISION_WEIGHT * max(1 - COLLISION_SLOPE * above, COLLISION_FLOOR)
            scheduled += weight * (1 - used)
            random += OPEN_PER_COLLISION
        elif idle:
            doubt = clip(DOUBT_PER_CLAIM_LOSS * (losses.claim - DOUBT_FROM), 0, 1)
            doubt *= min(DOUBT_PER_LOSS * losses.overall, 1)
            scheduled -= vacancy(used) * (1 - doubt)
            random -= 1 - doubt / 2
        mix = clip(RANDOM_ACCESS_SCALE * losses.one_off * losses.own - RANDOM_ACCESS_FROM, 0, 1)
        step = self._gain * (scheduled + mix * (random - scheduled))
        self._log_interval = clip(self._log_interval + step, 0, MAX_LOG_INTERVAL)
        self.rate = math.exp(-self._log_interval)

    def save(self) -> State:
        return {"log_interval": self._log_interval, "losses": asdict(self._losses)}

    def restore(self, state: State) -> None:
        self._log_interval, self._losses = state["log_interval"], Losses(**state["losses"])
        self.rate = math.exp(-self._log_interval)
