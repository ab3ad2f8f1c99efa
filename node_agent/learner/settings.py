"""The learner's settings. The defaults are the paper's (arXiv:2606.00266)."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from kiss_base.conditions import needs
from kiss_base.plugins import Plugins
from kiss_base.section import AnyCase, Section
from node_agent.conditions import read_by

MAX_BLOCK_WEIGHTS = 10_000_000

TRANSFORMER = "transformer"
MODELS = Plugins(
    "network.model", "kiss_mac.models", {TRANSFORMER: "node_agent.learner.network:QNetwork"}
)

LITE: dict[str, dict[str, Any]] = {
    "network": {"width": 16, "feedforward": 32, "heads": 2},
    "learner": {
        "batch_size": 32,
        "updates": 1,
        "update_every": 4,
        "learning_rate": 1e-3,
        "final_learning_rate": 1e-4,
        "decay_updates": 3000,
    },
}

_LEARNS = needs(lambda s: s.learner.updates, "learner.updates is 0")
_LOOKS_AHEAD = needs(
    lambda s: s.learner.gamma, "learner.gamma is 0, so the target network is never read"
)
_EXPLORES = needs(lambda s: s.learner.epsilon or s.learner.final_epsilon, "learner.epsilon is 0")
_EPSILON_FALLS = needs(
    lambda s: s.learner.epsilon > s.learner.final_epsilon,
    "learner.epsilon is no more than learner.final_epsilon",
)
_RATE_CHANGES = needs(
    lambda s: s.learner.learning_rate != s.learner.final_learning_rate,
    "learner.learning_rate equals learner.final_learning_rate",
)
_HAS_PRIOR = needs(lambda s: s.learner.kl_weight, "learner.kl_weight is 0")
_MAY_BE_FUSED = needs(
    lambda s: s.engine != "torch" and s.network.can_be_fused and s.learner.device == "cpu",
    "the engine is torch",
)
_HAS_DROPOUT = needs(lambda s: not s.network.is_own, "a network.model of your own has no dropout")


class NetworkSettings(Section):
    """The neural network that turns a history of observations into Q-values."""

    model: str = Field(TRANSFORMER, min_length=1)
    """The paper's transformer, or a torch module of your own as FILE.py:Class."""
    history: int = Field(10, ge=1, le=256)
    """How many past slots the neural network sees (L in the paper)."""
    layers: int = Field(1, ge=1, le=12)
    """The number of transformer blocks. The fused engine runs exactly one."""
    width: int = Field(64, ge=2, le=1024)
    """How many values represent one slot inside the neural network."""
    heads: int = Field(4, ge=1, le=64)
    """The number of attention heads. It must divide the width."""
    feedforward: int = Field(256, ge=1, le=4096)
    """The number of hidden units in a block's feed-forward part."""
    dropout: Annotated[float, _HAS_DROPOUT] = Field(0.25, ge=0, le=0.95)
    """The share of feed-forward values that is dropped, both in acting and in learning."""
    norm_epsilon: float = Field(1e-6, ge=1e-12, le=1)
    """A small number that each layer norm adds to the variance."""

    @field_validator("model")
    @classmethod
    def _canonical_name(cls, name: str) -> str:
        return MODELS.canonical(name)

    @property
    def is_own(self) -> bool:
        return self.model != TRANSFORMER

    @property
    def can_be_fused(self) -> bool:
        return self.layers == 1 and not self.is_own

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.is_own:
            return self
        if self.width % self.heads:
            raise ValueError(f"heads ({self.heads}) must divide width ({self.width})")
        weights = self.layers * self.width * (4 * self.width + 2 * self.feedforward)
        if weights > MAX_BLOCK_WEIGHTS:
            raise ValueError(
                f"layers, width and feedforward give {weights:,} weights;"
                f" the limit is {MAX_BLOCK_WEIGHTS:,}"
            )
        return self


class LearnerSettings(Section):
    """Double Q-learning with a Gaussian posterior over the weights."""

    batch_size: Annotated[int, _LEARNS] = Field(128, ge=1, le=4096)
    """How many stored slots one update learns from. Learning starts when there are this many."""
    replay_size: int = Field(30_000, ge=1, le=2_000_000)
    """How many of the latest slots are kept to learn from."""
    updates: int = Field(5, ge=0, le=1000)
    """How many updates (steps of learning) run in each round. 0 turns learning off."""
    update_every: Annotated[int, _LEARNS] = Field(1, ge=1, le=1_000_000)
    """The number of slots from one round of updates to the next."""

    gamma: Annotated[float, _LEARNS] = Field(0.95, ge=0, lt=1)
    """The discount factor for future rewards."""
    tau: Annotated[float, _LEARNS, _LOOKS_AHEAD] = Field(0.05, gt=0, le=1)
    """How far the target network moves toward the learned one after each update."""

    epsilon: float = Field(1.0, ge=0, le=1)
    """The probability of exploring (taking a random action) in the first slot."""
    epsilon_decay: Annotated[float, _EPSILON_FALLS] = Field(0.999, ge=0, le=1)
    """The probability of exploring is multiplied by this in each slot."""
    final_epsilon: float = Field(0.0, ge=0, le=1)
    """The least probability of exploring."""
    explore_tx: Annotated[float, read_by("kiss"), _EXPLORES] = Field(0.5, ge=0, le=1)
    """The probability that a random action is a transmission."""

    kl_weight: Annotated[float, _LEARNS] = Field(0.1, ge=0, le=1e6)
    """How strongly the weights are drawn to their prior. It is divided by `replay_size`."""
    prior_std: Annotated[float, _LEARNS, _HAS_PRIOR] = Field(2.0, ge=1e-6, le=1e6)
    """The standard deviation of the zero-mean prior on each weight."""
    initial_std_ratio: float = Field(0.1, ge=1e-9, le=10)
    """A weight's first standard deviation, as a share of its magnitude."""
    initial_std_floor: float = Field(0.01, ge=1e-9, le=10)
    """The least magnitude that `initial_std_ratio` is applied to."""

    learning_rate: Annotated[float, _LEARNS] = Field(1e-4, ge=0, le=1)
    """The step size of the Adam optimiser in the first update."""
    final_learning_rate: Annotated[float, _LEARNS] = Field(1e-6, ge=0, le=1)
    """Adam's step size once the cosine decay has ended."""
    decay_updates: Annotated[int, _LEARNS, _RATE_CHANGES] = Field(60_000, ge=1, le=10**12)
    """The number of updates over which the step size decays."""
    adam_beta1: Annotated[float, _LEARNS] = Field(0.95, ge=0, le=0.999999)
    """The decay rate of Adam's mean of the gradient."""
    adam_beta2: Annotated[float, _LEARNS] = Field(0.95, ge=0, le=0.999999)
    """The decay rate of Adam's mean of the squared gradient."""
    adam_epsilon: Annotated[float, _LEARNS] = Field(1e-8, ge=1e-15, le=1)
    """A small number that is added to the denominator of Adam's step."""
    clip_norm: Annotated[float, _LEARNS] = Field(1.0, gt=0, le=1e12)
    """A gradient longer than this is scaled down to it."""

    device: Annotated[str, AnyCase] = Field("cpu", min_length=1, max_length=32)
    """The torch device, such as cpu or cuda:0. The fused engine runs on cpu only."""
    instruction_set: Annotated[
        Literal["auto", "avx512", "avx2", "neon", "portable"], AnyCase, _MAY_BE_FUSED
    ] = "auto"
    """The fused engine's vector instructions; auto takes the best that the CPU has."""

    @model_validator(mode="after")
    def _check_replay(self) -> Self:
        if self.batch_size > self.replay_size:
            raise ValueError(
                f"batch_size ({self.batch_size}) exceeds replay_size ({self.replay_size}),"
                " so learning would never start"
            )
        return self
