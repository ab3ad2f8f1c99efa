"""What a formulation is: it turns each slot's local feedback into features and a reward."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from node_agent.settings import NodeSettings
from node_agent.types import Lesson, SlotReport, State

MAX_FEATURES = 256


@dataclass(frozen=True)
class FormulationContext:
    """All that a formulation is given. The node saves and restores `rng` for it."""

    settings: NodeSettings
    rng: np.random.Generator


class Formulation(ABC):
    """After each slot the node calls `reward`, and then `observe`."""

    features: Mapping[str, str]
    """The name of each value that `observe` returns, in order, and what it means."""

    urgency: float | None = None
    """What policies see as `observation.urgency`. Unset, it is the idle count / `reward.grace`."""

    method: type | str | None = None
    """A subclass of `Method`, for export and explain. A built-in one is named by its path."""

    is_observation = False
    """Whether a built-in formulation's features are the five values of an `Observation`."""

    def __init__(self, context: FormulationContext) -> None:
        self.settings = context.settings
        self.rng = context.rng

    @abstractmethod
    def reward(self, slot: SlotReport) -> float:
        """What the slot was worth. A missed slot is worth 0, and is not asked about."""

    def lesson(self, slot: SlotReport) -> Lesson | None:
        """What the learner should store of the slot, if not what happened. It follows `reward`."""
        return None

    @abstractmethod
    def observe(self, slot: SlotReport) -> Sequence[float]:
        """Take the slot in, and return the features on which to choose the next action.

        A new node's first features come from a call with a missed slot.
        """

    def save(self) -> State:
        """Everything that `restore` needs to go on exactly, but for `rng`."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """Take over the state that `save` returned."""
