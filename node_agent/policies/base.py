"""What a policy is: it chooses an action, learns from feedback, and can be saved and restored."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from node_agent.formulations.observation import PAPER_FEATURES
from node_agent.settings import NodeSettings
from node_agent.types import Action, LearningFigures, Lesson, Observation, State, Step
from slot_protocol import Result


@dataclass(frozen=True)
class PolicyContext:
    """All that a policy is given. The node saves and restores `rng` for it."""

    settings: NodeSettings
    rng: np.random.Generator
    features: Mapping[str, str] = field(default_factory=PAPER_FEATURES.copy)
    """The name and meaning of each value in `observation.features`."""
    node_count: int | None = None
    """The number of nodes, for a policy that sets `told_node_count`. Any other gets None."""


class Policy(ABC):
    """In each slot the node calls `choose`, then `learn`, and then `train` as time allows."""

    reads_clock: ClassVar[bool] = False
    """Whether `choose` is told the slot number. For scheduled baselines only."""

    told_node_count: ClassVar[bool] = False
    """Whether its context has `node_count`. For baselines only, and results mark them so."""

    takes_late_feedback: ClassVar[bool] = False
    """Whether it can choose before it has the last slots' results. If not, each lane gets one."""

    feedback_delay: int = 0
    """`choose` is for the slot that is this many after the one that `learn` will get next."""

    engine_name: str | None = None
    """What computes the policy, for the log."""

    owed_updates: int = 0
    """Slow work that `learn` has put off. The node calls `train` only while this is positive."""

    def __init__(self, context: PolicyContext) -> None:
        self.settings = context.settings
        self.rng = context.rng

    @abstractmethod
    def choose(self, observation: Observation, slot: int | None) -> Action:
        """The action for the coming slot."""

    def expect_delay(self, slots: int) -> None:
        """Called, if it takes late feedback, whenever the delay changes. It is 0 at first."""
        self.feedback_delay = slots

    def learn(self, step: Step) -> None:  # noqa: B027 - optional hook
        """Take note of a slot. This is on the acting path: add slow work to `owed_updates`."""

    def train(self, updates: int) -> None:  # noqa: B027 - optional hook
        """Run this many updates. The node takes them off `owed_updates`."""

    def take_learning_figures(self) -> LearningFigures:
        """Called for each point of the node's learning curve. It must not affect any action."""
        return LearningFigures()

    def save(self) -> State:
        """Everything that `restore` needs to go on exactly, but for `rng` and `owed_updates`."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """Take over the state that `save` returned."""


class FeaturePolicy(Policy):
    """A policy that reads nothing of an observation but its features and its lesson.

    Its node calls `decide` and `store` directly, and so saves making an `Observation` and a `Step`.
    A subclass that overrides `choose` or `learn` is called like any other policy.
    """

    @abstractmethod
    def decide(self) -> Action:
        """The action for the coming slot, from what has been stored."""

    @abstractmethod
    def store(
        self,
        action: Action,
        result: Result,
        reward: float,
        features: Sequence[float],
        lesson: Lesson | None,
    ) -> None:
        """Take note of a slot, as `learn` does."""

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return self.decide()

    def learn(self, step: Step) -> None:
        action, result, reward, observation = step
        if isinstance(observation, Observation):
            self.store(action, result, reward, observation.features, observation.lesson)
        else:  # a program that drives the policy itself may pass plain features
            self.store(action, result, reward, observation, None)


class SenderAwarePolicy(Policy):
    """A baseline that is defined to be told who sent each frame. Its node signs its own frames."""

    @abstractmethod
    def hear(self, sender: str | None) -> None:
        """Called before `learn` if a frame with any contents came. None if it names no sender."""
