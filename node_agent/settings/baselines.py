"""Settings of the baseline policies."""

import math
from typing import Self

from pydantic import Field, StrictInt, model_validator

from kiss_base.section import Section

MAX_FRAME_SLOTS = 100_000
# The frame of a daemon that nobody has told the size of its network.
UNTOLD_FRAME_SLOTS = 10


class PAlohaSettings(Section):
    p: float | None = Field(None, ge=0, le=1)
    """Probability of transmitting. Unset, it is 1/N under `kiss run` and 0.1 for a lone daemon."""


class EbAlohaSettings(Section):
    window: int = Field(4, ge=1, le=1_000_000)
    """The first backoff window, in slots."""
    doublings: int = Field(2, ge=0, le=20)
    """How many times collisions can double the window."""


class PseudoBayesianSettings(Section):
    arrival_rate: float = Field(1 / math.e, ge=0, le=1)
    """Frames a slot that the estimate of the backlog assumes to arrive. The default is 1/e."""


class AlohaQSettings(Section):
    frame: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    """Slots in a frame. Unset, it is the ideal N under `kiss run` and 10 for a lone daemon."""
    learning_rate: float = Field(0.1, gt=0, le=1)
    """Share of the way that a slot's value moves to each reward."""


class TdmaSettings(Section):
    frame: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    """Slots in a frame. Unset, it is N under `kiss run` and 10 for a lone daemon."""
    slots: list[StrictInt] | None = Field(None, max_length=MAX_FRAME_SLOTS)
    """The node's own slots of a frame, from 0. Unset, `kiss run` deals one; a daemon draws one."""

    @model_validator(mode="after")
    def _slots_fit_the_frame(self) -> Self:
        if self.slots is not None:
            if self.frame is None:
                raise ValueError("tdma.slots needs tdma.frame")
            if not all(0 <= slot < self.frame for slot in self.slots):
                raise ValueError(f"tdma.slots must be from 0 to {self.frame - 1}, to fit the frame")
        return self


class DlmaSettings(Section):
    history: int = Field(20, ge=1, le=256)
    """Slots that the network sees."""
    width: int = Field(64, ge=1, le=512)
    """Units in each dense layer."""
    blocks: int = Field(2, ge=0, le=8)
    """Residual blocks, of two layers each, after the first two layers."""
    learning_rate: float = Field(0.01, ge=0, le=1)
    """RMSProp's step size."""
    gamma: float = Field(0.9, ge=0, lt=1)
    """Discount factor."""
    tau: float = Field(0.02, gt=0, le=1)
    """Share of the way that the target network moves to the learned one, after each update."""
    replay_size: int = Field(500, ge=1, le=20_000)
    """Most recent slots kept for replay."""
    batch_size: int = Field(32, ge=1, le=4096)
    """Transitions in one update. Learning starts once replay holds this many."""
    epsilon: float = Field(0.1, ge=0, le=1)
    """Probability of exploring in the first slot."""
    epsilon_decay: float = Field(0.9999, ge=0, le=1)
    """Factor on the probability of exploring, each slot."""
    final_epsilon: float = Field(0.005, ge=0, le=1)
    """The least probability of exploring."""

    @model_validator(mode="after")
    def _batch_fits_replay(self) -> Self:
        if self.batch_size > self.replay_size:
            raise ValueError("batch_size exceeds replay_size, so learning would never start")
        return self


class BaselineSettings(Section):
    p_aloha: PAlohaSettings = Field(default_factory=PAlohaSettings)
    eb_aloha: EbAlohaSettings = Field(default_factory=EbAlohaSettings)
    pseudo_bayesian: PseudoBayesianSettings = Field(default_factory=PseudoBayesianSettings)
    aloha_q: AlohaQSettings = Field(default_factory=AlohaQSettings)
    tdma: TdmaSettings = Field(default_factory=TdmaSettings)
    dlma: DlmaSettings = Field(default_factory=DlmaSettings)
