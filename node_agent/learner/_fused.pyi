from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

def instruction_sets() -> tuple[str, ...]:
    """Those that this CPU runs, the fastest first."""

class Kernel:
    """Works in place on the arrays that it is given."""

    def __init__(self, **values: object) -> None:
        """Takes the arrays, sizes and settings of native/learner.h by name, and ignores others."""

    def store(
        self, features: Sequence[float], action: int, reward: float, usable: bool, /
    ) -> None: ...
    def q_values(self) -> tuple[float, float]: ...
    def train(self, updates: int, /) -> int: ...
    def take_loss(self) -> float: ...
    def peek_draws(self, **draws: NDArray[Any]) -> None:
        """Fills an array for each field of `Draws` in native/learner.h."""
