"""What an engine does."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from node_agent.learner.layout import Floats


class Draws(NamedTuple):
    """The random numbers of one update."""

    noise: Floats  # (2, weights): for the learned network, then the target
    dropout: Floats  # (3, batch, dropout_count): for Q(s'), the target's Q(s'), and Q(s)
    ages: NDArray[np.int64]  # (batch,): the transitions


class Engine(Protocol):
    """Computes on a LearnerState, in place, and keeps nothing else that affects a result."""

    name: str
    releases_gil: bool  # for the whole of `train` and `q_values`

    def store(self, features: Sequence[float], action: int, reward: float, usable: bool, /) -> None:
        """Append a slot to replay."""

    def q_values(self) -> tuple[float, float]:
        """Q(TX) and Q(SENSE) for the current history, under fresh weights and dropout."""

    def train(self, updates: int, /) -> int:
        """Run updates and return how many were done. Replay must hold a usable transition.

        An update whose gradient is not finite changes no weight, and is the last one tried.
        """

    def take_loss(self) -> float:
        """The sum of mean(TD error^2 / 2) over the updates done since the last call."""
