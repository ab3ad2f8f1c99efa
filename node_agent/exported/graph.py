"""The Q-network in ONNX operators. Tests hold it to node_agent.learner.network.

It is written out, not traced, so that exporting needs no torch and the file does not change
with torch's version.
"""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from node_agent.exported.arithmetic import FLOAT, Graph
from node_agent.exported.description import noise_size
from node_agent.learner.layout import ACTIONS, Floats, dropout_count, layout
from node_agent.learner.settings import NetworkSettings

if TYPE_CHECKING:
    from onnx import GraphProto

OPSET = 17


def build_graph(
    network: NetworkSettings, features: int, mean: Floats, std: Floats | None
) -> "GraphProto":
    """With `std`, the graph takes standard normal noise: for the weights, then for dropout."""
    graph = Graph()
    result = add_network(graph, network, features, mean, std, "history", "noise")
    graph.op("Identity", result, name="q_values")
    inputs: dict[str, tuple[int, list[int | str]]]
    inputs = {"history": (FLOAT, ["batch", network.history, features])}
    if std is not None:
        inputs["noise"] = FLOAT, [noise_size(network, features)]
    return graph.to_onnx("kiss_policy", inputs, {"q_values": (FLOAT, ["batch", ACTIONS])})


def add_network(
    graph: Graph,
    network: NetworkSettings,
    features: int,
    mean: Floats,
    std: Floats | None,
    history: str,
    noise: str,
) -> str:
    """The name of the Q-values, given those of the inputs. Without `std`, `noise` is not read."""
    return _Builder(graph, network, features, mean, std, noise).q_values(history)


class _Builder:
    """Each method adds operators and returns the name of their result."""

    def __init__(
        self,
        graph: Graph,
        network: NetworkSettings,
        features: int,
        mean: Floats,
        std: Floats | None,
        noise: str,
    ) -> None:
        self._op, self._slice, self._reshape = graph.op, graph.slice, graph.reshape
        self._ints, self._floats = graph.ints, graph.floats
        self._network = network
        self._spans = layout(network, features)
        self._weights = self._floats(mean, "mean")
        self._dropout = None
        if std is not None:
            spread = self._op("Mul", self._floats(std, "std"), self._slice(noise, 0, 0, mean.size))
            self._weights = self._op("Add", self._weights, spread)
            if network.dropout:
                self._dropout = self._dropout_factors(noise, mean.size)

    def q_values(self, history: str) -> str:
        network = self._network
        # A row of zeros in front makes room for the class token, whatever the batch size.
        observed = self._op("MatMul", history, self._weight("embedding"))
        tokens = self._op("Pad", observed, self._ints(0, 1, 0, 0, 0, 0))
        first_row = self._floats(np.eye(network.history + 1, 1))
        class_token = self._op("Mul", first_row, self._weight("class_token"))
        tokens = self._op("Add", tokens, self._op("Add", class_token, self._weight("positions")))
        for layer in range(network.layers):
            # Only the class token reaches the head.
            kept = 1 if layer == network.layers - 1 else network.history + 1
            attended = self._attention(tokens, layer, kept)
            tokens = self._op("Add", self._slice(tokens, 1, 0, kept), attended)
            tokens = self._op("Add", tokens, self._feedforward(tokens, layer, kept))
        features = self._op("Flatten", self._norm(tokens, "final_norm"))
        return self._times_transposed(features, "head")

    def _attention(self, tokens: str, layer: int, kept: int) -> str:
        heads, width = self._network.heads, self._network.width
        normed = self._norm(tokens, f"{layer}.attention_norm")

        def by_head(source: str, matrix: str, order: list[int]) -> str:
            projected = self._times_transposed(source, f"{layer}.{matrix}")
            return self._op("Transpose", self._reshape(projected, 0, 0, heads, -1), perm=order)

        queries = by_head(self._slice(normed, 1, 0, kept), "query", [0, 2, 1, 3])
        scores = self._op("MatMul", queries, by_head(normed, "key", [0, 2, 3, 1]))
        scores = self._op("Mul", scores, self._floats(1 / math.sqrt(width // heads)))
        attention = self._op("Softmax", scores, axis=-1)
        mixed = self._op("MatMul", attention, by_head(normed, "value", [0, 2, 1, 3]))
        merged = self._reshape(self._op("Transpose", mixed, perm=[0, 2, 1, 3]), 0, 0, width)
        return self._op("MatMul", merged, self._weight(f"{layer}.output"))

    def _feedforward(self, tokens: str, layer: int, kept: int) -> str:
        hidden, width = self._network.feedforward, self._network.width
        first = layer * (self._network.history + 1)

        def drop(values: str, start: int, end: int) -> str:
            if self._dropout is None:
                return values
            rows = self._slice(self._dropout, 0, first, first + kept)
            return self._op("Mul", values, self._slice(rows, 1, start, end))

        normed = self._norm(tokens, f"{layer}.feedforward_norm")
        units = drop(self._gelu(self._times_transposed(normed, f"{layer}.expand")), 0, hidden)
        change = self._op("MatMul", units, self._weight(f"{layer}.contract"))
        return drop(change, hidden, hidden + width)

    def _gelu(self, x: str) -> str:
        cubic = self._op("Mul", self._op("Mul", x, x), self._op("Mul", x, self._floats(0.044715)))
        inner = self._op("Mul", self._op("Add", x, cubic), self._floats(math.sqrt(2 / math.pi)))
        gate = self._op("Add", self._op("Tanh", inner), self._floats(1.0))
        return self._op("Mul", self._op("Mul", x, self._floats(0.5)), gate)

    def _dropout_factors(self, noise: str, start: int) -> str:
        network = self._network
        draws = self._slice(noise, 0, start, start + dropout_count(network))
        threshold = self._floats(NormalDist().inv_cdf(network.dropout))
        survives = self._op("Greater", draws, threshold)
        scale = self._floats(1 / (1 - network.dropout))
        factors = self._op("Where", survives, scale, self._floats(0.0))
        return self._reshape(factors, -1, network.feedforward + network.width)

    def _norm(self, tokens: str, gain: str) -> str:
        # The bias is optional, but onnxruntime 1.16 to 1.18 abort on a file that leaves it out.
        inputs = tokens, self._weight(gain), self._floats(np.zeros(self._network.width))
        return self._op("LayerNormalization", *inputs, epsilon=self._network.norm_epsilon)

    def _times_transposed(self, values: str, matrix: str) -> str:
        return self._op("MatMul", values, self._op("Transpose", self._weight(matrix), perm=[1, 0]))

    def _weight(self, name: str) -> str:
        span = self._spans[name]
        flat = self._slice(self._weights, 0, span.offset, span.offset + span.size)
        return self._reshape(flat, *span.shape)
