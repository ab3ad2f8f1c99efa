"""The base of a user's own traffic."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from node_agent.traffic.settings import TrafficSettings
from node_agent.types import State


@dataclass(frozen=True)
class TrafficContext:
    """All that a source is given. The node saves and restores `rng` for it."""

    settings: TrafficSettings
    options: Mapping[str, Any]
    rng: np.random.Generator
    node_id: str


class TrafficSource(ABC):
    """Each node makes its own, and asks it before each slot."""

    def __init__(self, context: TrafficContext) -> None:
        self.settings = context.settings
        self.options = context.options
        self.rng = context.rng
        self.node_id = context.node_id

    @abstractmethod
    def arrivals(self, room: int) -> int:
        """How many frames arrive in this slot. The queue has `room` for more."""

    def save(self) -> State:
        """Everything that `restore` needs to go on exactly, but for `rng`."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027 - optional hook
        """Take over the state that `save` returned."""
