"""Random numbers in blocks. In a daemon, whose caches go cold between slots, numpy is dear."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_BLOCK = 128


class DrawnAhead:
    """The very numbers that `draw`, a method of `rng`, gives singly. Nothing else may use `rng`."""

    def __init__(self, rng: np.random.Generator, draw: Callable[[int], NDArray[np.float64]]):
        self._rng = rng
        # By name, since a deep copy of a compiled method would go on using the original `rng`.
        self._method = draw.__name__
        self._before_block = rng.bit_generator.state
        self._unused: list[float] = []

    def next(self) -> float:
        if not self._unused:
            self._before_block = self._rng.bit_generator.state
            self._unused = self._draw(_BLOCK)[::-1].tolist()
        return self._unused.pop()

    def give_back(self) -> None:
        """Put `rng` where single draws would have left it. Call before saving or restoring it."""
        if self._unused:
            self._rng.bit_generator.state = self._before_block
            self._draw(_BLOCK - len(self._unused))
            self._unused = []

    def _draw(self, count: int) -> NDArray[np.float64]:
        values: NDArray[np.float64] = getattr(self._rng, self._method)(count)
        return values
