"""The share of the slots that a node aims for, set from what it hears.

Nodes that hear the same slots take the same steps. Each step is also a little smaller, or more
negative, for a node that aims lower, which brings a newcomer and the others to one share.
"""

import math
from dataclasses import asdict

from node_agent.methods.schedule.phases import vacancy
from node_agent.methods.schedule.symptoms import Symptoms, clip
from node_agent.settings.schedule import ScheduleSettings
from node_agent.types import COLLISION, IDLE, NO_ACK, SlotReport, State

MAX_LOG_INTERVAL = 8.0
# The weights below are given for this log interval, which is that of about 20 nodes. Each falls
# by its slope, as a fraction, for each unit above it, down to its floor.
PIVOT = 3.0
SPARE_SLOPE, SPARE_FLOOR = 0.9, 0.2
COLLISION_WEIGHT, COLLISION_SLOPE, COLLISION_FLOOR = 0.6, 0.4, 0.37
# A node whose clock has slipped discounts the wrong idle slots, and overshoots by about this much.
SLIP_OVERSHOOT = 0.3

# This much more is spared where a lone random-access node may be starving. If there is one, it
# then gets through often enough to be noticed.
SPARE_FOR_A_LONE_NEIGHBOUR = 0.037

# Beside random access or hidden nodes, the node steers to this much idle time, which they live on.
OPEN_SHARE, OPEN_SLOPE, OPEN_PER_COLLISION, OPEN_PER_DOUBT = 0.275, 0.215, 0.05, 1.9
# Under the pivot the slope is gentler, or one or two neighbours would take all that the node left.
# It grows with doubt, since a small hidden group hears more idle slots than a large one.
OPEN_SLOPE_BELOW, OPEN_SLOPE_PER_DOUBT = 0.065, 0.37


class FairShare:
    def __init__(self, settings: ScheduleSettings) -> None:
        self._gain, self._spare = settings.gain, settings.spare
        self._log_interval = math.log(settings.first_interval)
        self.symptoms = Symptoms()
        self.rate = math.exp(-self._log_interval)  # frames a slot

    def update(self, slot: SlotReport, used: float, own: bool, vacant: float) -> None:
        """`used` and `own` describe the slot's phase before the slot, and `vacant` all phases."""
        symptoms = self.symptoms
        symptoms.update(slot, used, own)
        doubt = symptoms.doubt(vacant)

        # The evidence for a longer interval: among scheduled nodes, and in an open channel.
        above, result = self._log_interval - PIVOT, slot.result
        spare = 1 - SPARE_SLOPE * above
        evidence = self._spare * (spare if spare > SPARE_FLOOR else SPARE_FLOOR)
        evidence += SPARE_FOR_A_LONE_NEIGHBOUR * symptoms.lone_neighbour()
        slope = OPEN_SLOPE_BELOW + OPEN_SLOPE_PER_DOUBT * doubt if above < 0 else OPEN_SLOPE
        opened = OPEN_SHARE - slope * above
        if result is IDLE:
            evidence -= vacancy(used) * (1 - doubt)
            opened -= 1 - doubt / 2
        elif result is COLLISION or result is NO_ACK:
            weight = COLLISION_WEIGHT * max(1 - COLLISION_SLOPE * above, COLLISION_FLOOR)
            evidence += weight * (1 - used)  # in a phase that is in use, it is mere noise
            opened += OPEN_PER_COLLISION
        openness = symptoms.random_access() + OPEN_PER_DOUBT * doubt
        if openness > 0:
            evidence += min(openness, 1) * (opened - evidence)
        self._move(self._gain * evidence)

    def make_up_for_slip(self) -> None:
        self._move(-SLIP_OVERSHOOT)

    def _move(self, step: float) -> None:
        self._log_interval = clip(self._log_interval + step, 0, MAX_LOG_INTERVAL)
        self.rate = math.exp(-self._log_interval)

    def save(self) -> State:
        return {"log_interval": self._log_interval, "symptoms": asdict(self.symptoms)}

    def restore(self, state: State) -> None:
        self._log_interval, self.symptoms = state["log_interval"], Symptoms(**state["symptoms"])
        self.rate = math.exp(-self._log_interval)
