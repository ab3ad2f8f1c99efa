"""What a policy is: it chooses an action, learns from feedback, and can be saved and restored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from slot_protocol import Result

if TYPE_CHECKING:
    from node_agent.settings import NodeSettings

# Nested dictionaries with string keys, whose leaves are JSON values or numpy arrays.
State = dict[str, Any]


class Action(IntEnum):
    TX = 0
    SENSE = 1


class Observation(NamedTuple):
    """The paper's five values, as they stand after a slot."""

    buffer: int  # 1 if a frame is waiting
    channel: int  # 0 idle, 1 success, -1 collision or not sensed
    retries: int  # collisions of the waiting frame
    idle: float  # slots spent silent with a frame waiting
    action: int  # the Action taken in that slot


class Step(NamedTuple):
    """One slot as the node lived it.

    `action` is what the radio did, which the MAC's rules may have changed from what the policy
    chose. With `Result.MISSED` the node was silent and deaf, and the slot was nobody's choice.
    """

    action: Action
    result: Result
    reward: float
    observation: Observation


@dataclass(frozen=True)
class PolicyContext:
    """All that a policy is given. The node saves and restores `rng` for it."""

    settings: NodeSettings
    rng: np.random.Generator


class Policy(ABC):
    """In each slot the node calls `choose`, then `learn`, and then `train` as time allows."""

    reads_clock: ClassVar[bool] = False
    """Whether `choose` is told the slot number. For scheduled baselines only."""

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

    def learn(self, step: Step) -> None:  # noqa: B027 - optional hook
        """Take note of a slot. This is on the acting path: add slow work to `owed_updates`."""

    def train(self, updates: int) -> None:  # noqa: B027 - optional hook
        """Run this many updates. The node takes them off `owed_updates`."""

    def save(self) -> State:
        """Everything that `restore` needs to go on exactly, but for `rng` and `owed_updates`."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """Take over the state that `save` returned."""
