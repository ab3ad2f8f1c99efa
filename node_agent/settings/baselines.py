"""Settings of the baseline policies."""

import math
from operator import attrgetter
from typing import Annotated, Self

from pydantic import Field, StrictInt, model_validator

from kiss_base.conditions import needs
from kiss_base.section import Section
from node_agent.conditions import CAN_BE_EMPTY, read_by

MAX_FRAME_SLOTS = 100_000
# For a daemon that is not given `node_count`.
DEFAULT_FRAME_SLOTS = 10
# These baselines are told the node count, unless this setting is given in its place.
_TOLD_UNLESS_SET = {"p-aloha": "p_aloha.p", "aloha-q": "aloha_q.frame", "tdma": "tdma.frame"}

_LOOKS_AHEAD = needs(lambda s: s.dlma.gamma, "dlma.gamma is 0, so the target network is never read")


def is_told_baseline(policy: str, settings: object) -> bool:
    """Whether this is a built-in policy that is told the node count under these settings."""
    return policy in _TOLD_UNLESS_SET and attrgetter(_TOLD_UNLESS_SET[policy])(settings) is None


class PAlohaSettings(Section):
    p: float | None = Field(None, ge=0, le=1)
    """The probability of transmitting. If it is unset, it is 1 / `node_count`."""


class EbAlohaSettings(Section):
    window: int = Field(4, ge=1, le=1_000_000)
    """The first backoff window, in slots."""
    doublings: int = Field(2, ge=0, le=20)
    """How many times collisions can double the window."""
    pause_when_empty: Annotated[bool, CAN_BE_EMPTY] = True
    """If false, the backoff runs on with an empty buffer, and a turn that comes then is lost."""


class DcfSettings(Section):
    window: int = Field(16, ge=1, le=1_000_000)
    """The first backoff window, in idle slots."""
    doublings: int = Field(6, ge=0, le=20)
    """How many times collisions can double the window."""


class PseudoBayesianSettings(Section):
    arrival_rate: float = Field(1 / math.e, ge=0, le=1)
    """The frames per slot that the estimate of the backlog assumes to arrive."""


class AlohaQSettings(Section):
    frame: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    """The slots in one cycle. If it is unset, it is `node_count`."""
    learning_rate: float = Field(0.1, gt=0, le=1)
    """How far each reward moves the learned value of its slot, from 0 to 1."""


class AlohaQtSettings(Section):
    depth: int = Field(8, ge=0, le=12)
    """The longest schedule repeats every 2 to the power of this many slots."""
    first_weight: float = Field(0.25, gt=0, le=1)
    """About this weight is given at first to sending in every slot. Longer schedules get less."""
    threshold: float = Field(0.95, ge=0, le=1)
    """The node follows every schedule with a weight above this, as well as the heaviest."""
    idle_gain: float = Field(0.2, ge=0, le=10)
    """How strongly an idle slot raises the weights of the schedules that were due in it."""
    success_gain: float = Field(0.2, ge=0, le=10)
    """How strongly the node's own success raises those weights."""
    busy_loss: float = Field(0.5, ge=0, le=10)
    """How strongly a collision or another node's success lowers those weights."""
    give_up: float = Field(0.02, ge=0, le=1)
    """The probability that the node, after sending, gives up the schedules that were due."""


class AlohaQtfSettings(AlohaQtSettings):
    idle_gain: float = Field(0.5, ge=0, le=10)
    """How strongly an idle slot raises the weights of the schedules that were due in it."""
    give_up: float = Field(0.02, ge=0, le=1)
    """The probability that a node with more than its share gives up a slot that it sent in."""


class TdmaSettings(Section):
    frame: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    """The slots in one cycle. If it is unset, it is `node_count`."""
    slots: list[StrictInt] | None = Field(None, max_length=MAX_FRAME_SLOTS)
    """The node's slots in the cycle, from 0. `kiss run` assigns one, and a daemon draws one."""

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
    """How many past slots the neural network sees."""
    width: int = Field(64, ge=1, le=512)
    """The number of units in each dense layer."""
    blocks: int = Field(2, ge=0, le=8)
    """The number of residual blocks, of two layers each, after the first two layers."""
    learning_rate: float = Field(0.01, ge=0, le=1)
    """RMSProp's step size."""
    gamma: float = Field(0.9, ge=0, lt=1)
    """The discount factor for future rewards."""
    tau: Annotated[float, _LOOKS_AHEAD] = Field(0.02, gt=0, le=1)
    """How far the target network moves toward the learned one after each update."""
    replay_size: int = Field(500, ge=1, le=20_000)
    """How many of the latest slots are kept to learn from."""
    batch_size: int = Field(32, ge=1, le=4096)
    """How many stored slots one update learns from. Learning starts when there are this many."""
    epsilon: float = Field(0.1, ge=0, le=1)
    """The probability of exploring (taking a random action) in the first slot."""
    epsilon_decay: float = Field(0.9999, ge=0, le=1)
    """The probability of exploring is multiplied by this in each slot."""
    final_epsilon: float = Field(0.005, ge=0, le=1)
    """The least probability of exploring."""
    learn_when_empty: Annotated[bool, CAN_BE_EMPTY] = True
    """If false, a slot that began with an empty buffer only enters the history."""

    @model_validator(mode="after")
    def _batch_fits_replay(self) -> Self:
        if self.batch_size > self.replay_size:
            raise ValueError("batch_size exceeds replay_size, so learning would never start")
        return self


class BaselineSettings(Section):
    p_aloha: Annotated[PAlohaSettings, read_by("p-aloha")] = Field(default_factory=PAlohaSettings)
    eb_aloha: Annotated[EbAlohaSettings, read_by("eb-aloha")] = Field(
        default_factory=EbAlohaSettings
    )
    dcf: Annotated[DcfSettings, read_by("dcf")] = Field(default_factory=DcfSettings)
    pseudo_bayesian: Annotated[PseudoBayesianSettings, read_by("pseudo-bayesian")] = Field(
        default_factory=PseudoBayesianSettings
    )
    aloha_q: Annotated[AlohaQSettings, read_by("aloha-q")] = Field(default_factory=AlohaQSettings)
    aloha_qt: Annotated[AlohaQtSettings, read_by("aloha-qt")] = Field(
        default_factory=AlohaQtSettings
    )
    aloha_qtf: Annotated[AlohaQtfSettings, read_by("aloha-qtf")] = Field(
        default_factory=AlohaQtfSettings
    )
    tdma: Annotated[TdmaSettings, read_by("tdma")] = Field(default_factory=TdmaSettings)
    dlma: Annotated[DlmaSettings, read_by("dlma")] = Field(default_factory=DlmaSettings)
