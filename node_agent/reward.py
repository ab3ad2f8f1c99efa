"""The reward: equations (4) and (5) of arXiv:2606.00266, and their paced form."""

import numpy as np
from pydantic import Field

from kiss_base.section import Section
from node_agent.drawn_ahead import DrawnAhead
from node_agent.pacing import DUE


class RewardSettings(Section):
    success: float = Field(1.0, ge=-100, le=100)
    """For an acknowledged frame (R_tx)."""
    empty_transmission: float = Field(-0.5, ge=-100, le=100)
    """For transmitting with an empty buffer, with no collision (P_empty)."""
    collision: float = Field(-1.0, ge=-100, le=100)
    """For a transmission that is not acknowledged (P_coll)."""
    drop: float = Field(-1.0, ge=-100, le=100)
    """For the collision that drops a frame (P_max)."""
    empty_sense: float = Field(0.5, ge=-100, le=100)
    """For sensing with an empty buffer (R_idle)."""
    delay: float = Field(-1.0, ge=-100, le=100)
    """For each slot of waiting with a frame, once the penalty is at its full size (P_idle)."""
    grace: int = Field(25, ge=1, le=1_000_000)
    """Slots that a node may wait with a frame for free (S_idle)."""
    grace_std: float = Field(3.0, ge=0, le=1_000_000)
    """Standard deviation of the noise on the grace period (sigma_idle)."""
    delay_ramp: int = Field(25, ge=1, le=1_000_000)
    """Slots over which the delay penalty grows to its full size (D)."""
    early: float = Field(-3.0, ge=-100, le=100)
    """With `mac.pacing`, added for transmitting, times how far the urgency is below 1."""
    late: float = Field(-2.0, ge=-100, le=100)
    """With `mac.pacing`, for waiting, times how far the urgency is above 1. It replaces `delay`."""


class Reward:
    """Every argument is as it stood when the action was chosen."""

    def __init__(self, settings: RewardSettings, rng: np.random.Generator) -> None:
        self._settings = settings
        # Reading a setting is slow enough to show in a slot's cost.
        self._grace, self._grace_std = settings.grace, settings.grace_std
        self.noise = DrawnAhead(rng, rng.standard_normal)

    def for_transmit(self, acknowledged: bool, had_frame: bool, last_try: bool) -> float:
        settings = self._settings
        if acknowledged:
            return settings.success if had_frame else settings.empty_transmission
        return settings.drop if last_try else settings.collision

    def for_sense(self, had_frame: bool, idle: float) -> float:
        settings = self._settings
        if not had_frame:
            return settings.empty_sense
        grace = self._grace + round(self._grace_std * self.noise.next())
        if idle < grace:
            return 0.0
        return settings.delay * min(1.0, (idle - grace + 1) / settings.delay_ramp)

    def for_haste(self, urgency: float) -> float:
        """What pacing adds to `for_transmit`, for a frame."""
        return self._settings.early * (DUE - urgency) if urgency < DUE else 0.0

    def for_paced_wait(self, urgency: float) -> float:
        """What pacing puts in the place of `for_sense`, for a frame."""
        return self._settings.late * (urgency - DUE) if urgency > DUE else 0.0
