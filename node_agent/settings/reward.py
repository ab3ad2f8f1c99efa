"""The constants of the reward. The defaults are those of arXiv:2606.00266."""

from typing import Annotated

from pydantic import Field

from kiss_base.conditions import needs
from kiss_base.section import Section
from node_agent.conditions import CAN_BE_EMPTY, PACED, under

_UNPACED = under(
    "paper", unless_named="under mac.pacing, reward.late takes the place of the delay penalty"
)
_MAY_SEND_EMPTY = needs(lambda s: s.mac.empty_transmissions, "mac.empty_transmissions is false")
_PENALISED = needs(lambda s: s.reward.delay or s.formulation_kind is None, "reward.delay is 0")


class RewardSettings(Section):
    success: float = Field(1.0, ge=-100, le=100)
    """The reward for an acknowledged frame (R_tx)."""
    empty_transmission: Annotated[float, CAN_BE_EMPTY, _MAY_SEND_EMPTY] = Field(
        -0.5, ge=-100, le=100
    )
    """The reward for transmitting with an empty buffer, if nothing collides (P_empty)."""
    collision: float = Field(-1.0, ge=-100, le=100)
    """The reward for a transmission that is not acknowledged (P_coll)."""
    drop: float = Field(-1.0, ge=-100, le=100)
    """The reward for the collision that drops a frame (P_max)."""
    empty_sense: Annotated[float, CAN_BE_EMPTY] = Field(0.5, ge=-100, le=100)
    """The reward for sensing with an empty buffer (R_idle)."""
    delay: Annotated[float, _UNPACED] = Field(-1.0, ge=-100, le=100)
    """The reward for each slot of waiting, once the delay penalty has its full size (P_idle)."""
    grace: Annotated[int, _UNPACED] = Field(25, ge=1, le=1_000_000)
    """How many slots a node may wait with a frame before the delay penalty starts (S_idle)."""
    grace_std: Annotated[float, _UNPACED, _PENALISED] = Field(3.0, ge=0, le=1_000_000)
    """The standard deviation of the noise on the grace period (sigma_idle)."""
    delay_ramp: Annotated[int, _UNPACED, _PENALISED] = Field(25, ge=1, le=1_000_000)
    """The number of slots over which the delay penalty grows to its full size (D)."""
    early: Annotated[float, PACED] = Field(-3.0, ge=-100, le=100)
    """Under pacing, a transmission also earns this times how far the urgency is below 1."""
    late: Annotated[float, PACED] = Field(-2.0, ge=-100, le=100)
    """Under pacing, waiting earns this times how far the urgency is above 1, and not `delay`."""
