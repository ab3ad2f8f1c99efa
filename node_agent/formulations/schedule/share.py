"""The share of the slots that a node aims for, set from what it hears.

Nodes that hear the same slots take the same steps. Each step is also a little smaller, or more
negative, for a node that aims lower, which brings a newcomer and the others to one share.
"""

import math
from dataclasses import asdict, dataclass

from node_agent.settings.schedule import ScheduleSettings
from node_agent.types import COLLISION, IDLE, NO_ACK, SUCCESS, SlotReport, State

MAX_LOG_INTERVAL = 8.0
# The weights below are given for this log interval, which is that of about 20 nodes. Each falls
# by its slope, as a fraction, for each unit above it, down to its floor.
PIVOT = 3.0
SPARE_SLOPE, SPARE_FLOOR = 0.9, 0.2
COLLISION_WEIGHT, COLLISION_SLOPE, COLLISION_FLOOR = 0.6, 0.4, 0.37
# An idle slot in a phase that was just in use may be a missed detection, and counts for less.
USED_DISCOUNT = 1.9
# A node whose clock has slipped discounts the wrong idle slots, and overshoots by about this much.
SLIP_OVERSHOOT = 0.3

# Steps of the moving averages in `Symptoms`.
CLAIM_LOSS_STEP, LOSS_STEP, HIT_STEP, ONE_OFF_STEP, FLEETING_STEP = 0.02, 0.04, 0.005, 0.001, 0.06
# Hidden nodes: idle slots are doubted once most claims fail, and many attempts of all kinds.
DOUBT_FROM, DOUBT_PER_CLAIM_LOSS, DOUBT_PER_LOSS = 0.69, 3.0, 2.6
# A node with few phases fails more often, so without this cap its doubt would feed on itself.
MOST_DOUBT = 0.7
# A noisy channel fails as often, but leaves fewer phases vacant than this range.
DOUBTED_VACANCY = 0.03, 0.08
# Random access: phases in use are hit, and frames get through once without coming back.
ONE_OFF_USED = 0.58, 0.68  # the range of `used` after a single success
RANDOM_ACCESS_SCALE, RANDOM_ACCESS_FROM, FLEETING_OFFSET = 3600.0, 0.09, 0.1
# Beside either, the node steers to this much idle time, which such neighbours live on.
OPEN_SHARE, OPEN_SLOPE, OPEN_PER_COLLISION, OPEN_PER_DOUBT = 0.275, 0.215, 0.05, 1.6


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def vacancy(used: float) -> float:
    """How far a phase counts as nobody's, from 0 to 1."""
    return 1 - USED_DISCOUNT * used if USED_DISCOUNT * used < 1 else 0.0


@dataclass(slots=True)
class Symptoms:
    """Moving averages that tell a merely noisy channel from hidden nodes and random access."""

    loss: float = 0.0  # failures per attempt
    claim_loss: float = 0.0  # failures per attempt in phases that are not the node's own
    hit: float = 0.0  # collisions per slot heard in a phase that is in use
    one_off: float = 0.0  # per slot, idle slots one cycle after a first success
    fleeting: float = 0.0  # the same, per first success

    def update(self, slot: SlotReport, used: float, own: bool) -> None:
        result = slot.result
        idle, after_first = result is IDLE, ONE_OFF_USED[0] < used < ONE_OFF_USED[1]
        self.one_off += ONE_OFF_STEP * ((idle and after_first) - self.one_off)
        if after_first and (idle or result is SUCCESS):
            self.fleeting += FLEETING_STEP * (idle - self.fleeting)
        if not slot.sent:
            self.hit += HIT_STEP * used * ((result is COLLISION) - self.hit)
            return
        self.loss += LOSS_STEP * ((result is NO_ACK) - self.loss)
        if not own:
            self.claim_loss += CLAIM_LOSS_STEP * ((result is NO_ACK) - self.claim_loss)

    def doubt(self, vacant: float) -> float:
        """How far, from 0 to MOST_DOUBT, slots that sound idle seem to be those of hidden nodes."""
        if self.claim_loss <= DOUBT_FROM:
            return 0.0
        from_claims = min(DOUBT_PER_CLAIM_LOSS * (self.claim_loss - DOUBT_FROM), 1)
        low, high = DOUBTED_VACANCY
        return (
            clip((vacant - low) / (high - low), 0, 1)
            * from_claims
            * min(DOUBT_PER_LOSS * self.loss, MOST_DOUBT)
        )

    def random_access(self) -> float:
        """Above 0 if some neighbours seem to keep to no schedule."""
        evidence = self.hit * self.one_off * (self.fleeting + FLEETING_OFFSET) ** 2
        return RANDOM_ACCESS_SCALE * evidence - RANDOM_ACCESS_FROM


class FairShare:
    def __init__(self, settings: ScheduleSettings) -> None:
        self._gain, self._spare = settings.gain, settings.spare
        self._log_interval = math.log(settings.first_interval)
        self._symptoms = Symptoms()
        self.rate = math.exp(-self._log_interval)  # frames a slot

    @property
    def random_access(self) -> float:
        """How surely, from 0 to 1, some nodes keep to no schedule."""
        return clip(self._symptoms.random_access(), 0, 1)

    def update(self, slot: SlotReport, used: float, own: bool, vacant: float) -> None:
        """`used` and `own` describe the slot's phase before the slot, and `vacant` all phases."""
        self._symptoms.update(slot, used, own)
        doubt = self._symptoms.doubt(vacant)

        # The evidence for a longer interval: among scheduled nodes, and in an open channel.
        above, result = self._log_interval - PIVOT, slot.result
        spare = 1 - SPARE_SLOPE * above
        evidence = self._spare * (spare if spare > SPARE_FLOOR else SPARE_FLOOR)
        opened = OPEN_SHARE - OPEN_SLOPE * above
        if result is IDLE:
            evidence -= vacancy(used) * (1 - doubt)
            opened -= 1 - doubt / 2
        elif result is COLLISION or result is NO_ACK:
            weight = COLLISION_WEIGHT * max(1 - COLLISION_SLOPE * above, COLLISION_FLOOR)
            evidence += weight * (1 - used)  # in a phase that is in use, it is mere noise
            opened += OPEN_PER_COLLISION
        openness = self._symptoms.random_access() + OPEN_PER_DOUBT * doubt
        if openness > 0:
            evidence += min(openness, 1) * (opened - evidence)
        self._move(self._gain * evidence)

    def make_up_for_slip(self) -> None:
        self._move(-SLIP_OVERSHOOT)

    def _move(self, step: float) -> None:
        self._log_interval = clip(self._log_interval + step, 0, MAX_LOG_INTERVAL)
        self.rate = math.exp(-self._log_interval)

    def save(self) -> State:
        return {"log_interval": self._log_interval, "symptoms": asdict(self._symptoms)}

    def restore(self, state: State) -> None:
        self._log_interval, self._symptoms = state["log_interval"], Symptoms(**state["symptoms"])
        self.rate = math.exp(-self._log_interval)
