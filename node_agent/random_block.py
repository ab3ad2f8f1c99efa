"""Random numbers drawn a block at a time, because one call to numpy costs as much as a slot."""

from typing import Literal

import numpy as np

_SIZE = 128


class RandomBlock:
    """The same numbers as single draws give. `unused` is state, to be saved with the generator."""

    def __init__(
        self, rng: np.random.Generator, kind: Literal["random", "standard_normal", "logistic"]
    ):
        self._rng = rng
        self._kind = kind
        self.unused: list[float] = []

    def draw(self) -> float:
        if not self.unused:
            self.unused = getattr(self._rng, self._kind)(size=_SIZE)[::-1].tolist()
        return self.unused.pop()
