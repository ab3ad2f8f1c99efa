"""Random numbers in blocks. In a daemon, whose caches go cold between slots, numpy is dear."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_BLOCK = 128


class DrawnAhead:
    """The very numbers that calling `draw` for one at a time gives. Nothing else may use `rng`."""

    def __init__(self, rng: np.random.Generator, draw: Callable[[int], NDArray[np.float64]]):
        self._generator = rng.bit_generator
        self._draw = draw
        self._before_block = self._generator.state
        self._unused: list[float] = []

    def next(self) -> float:
        if not self._unused:
            self._before_block = self._generator.state
            self._unused = self._draw(_BLOCK)[::-1].tolist()
        return self._unused.pop()

    def give_back(self) -> None:
        """Put `rng` where single draws would have left it. Call before saving or restoring it."""
        if self._unused:
            self._generator.state = self._before_block
            self._draw(_BLOCK - len(self._unused))
            self._unused = []
