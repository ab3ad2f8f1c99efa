"""DLMA's Q-network, in numpy: at this size torch's cost for each operation outweighs the sums."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]


class ResidualNetwork:
    """Two dense layers, residual blocks of two more, and a linear head. Each unit is a ReLU.

    `parameters` and `gradient` are flat, so that an optimiser's step is a few operations.
    """

    def __init__(self, inputs: int, width: int, blocks: int, outputs: int) -> None:
        self._shapes = list(pairwise([inputs, *[width] * (2 + 2 * blocks), outputs]))
        size = sum((rows + 1) * columns for rows, columns in self._shapes)
        self.parameters: Floats = np.zeros(size, np.float32)
        self.gradient: Floats = np.zeros(size, np.float32)
        self._layers = self._split(self.parameters)
        self._layer_gradients = self._split(self.gradient)
        # The layers that end a block. Each adds what went into the layer before it.
        self._block_ends = range(3, 2 + 2 * blocks, 2)
        self._inputs: list[Floats] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copying turns views into arrays of their own, so a copy takes them afresh."""
        vars(self).update(state)
        self._layers = self._split(self.parameters)
        self._layer_gradients = self._split(self.gradient)

    def _split(self, flat: Floats) -> list[tuple[Floats, Floats]]:
        """Views of each layer's weights and bias."""
        ends = np.cumsum([(rows + 1) * columns for rows, columns in self._shapes])
        parts = zip(np.split(flat, ends[:-1]), self._shapes, strict=True)
        matrices = [part.reshape(-1, columns) for part, (_, columns) in parts]
        return [(matrix[:-1], matrix[-1]) for matrix in matrices]

    def initialise(self, rng: np.random.Generator) -> None:
        for weights, _ in self._layers:
            weights[:] = rng.standard_normal(weights.shape) / np.sqrt(len(weights))

    def forward(self, batch: Floats) -> Floats:
        inputs = self._inputs = [batch]
        for index, (weights, bias) in enumerate(self._layers[:-1]):
            hidden = inputs[index] @ weights
            hidden += bias
            if index in self._block_ends:
                hidden += inputs[index - 1]
            inputs.append(np.maximum(hidden, 0, out=hidden))
        weights, bias = self._layers[-1]
        return inputs[-1] @ weights + bias

    def backward(self, slope: Floats) -> None:
        """Fill `gradient`, given the loss's slope at each output of the latest `forward`."""
        skipping = slope
        for index in reversed(range(len(self._layers))):
            weights_gradient, bias_gradient = self._layer_gradients[index]
            np.matmul(self._inputs[index].T, slope, out=weights_gradient)
            np.add.reduce(slope, axis=0, out=bias_gradient)
            if index in self._block_ends:
                skipping = slope
            if index:
                slope = slope @ self._layers[index][0].T
                if index + 1 in self._block_ends:
                    slope += skipping
                slope *= self._inputs[index] > 0
