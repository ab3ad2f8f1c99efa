"""The Q-network in ONNX operators. Tests hold it to node_agent.learner.network.

It is written out, not traced, so that exporting needs no torch and the file does not change
with torch's version.
"""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from node_agent.exported.arithmetic import FLOAT, Graph, Tensor, apply, where
from node_agent.exported.description import noise_size
from node_agent.learner.layout import ACTIONS, Floats, dropout_count, layout
from node_agent.learner.settings import NetworkSettings

if TYPE_CHECKING:
    from onnx import GraphProto

OPSET = 17
# The ONNX function that stands for a user's `network.model`, until the export puts its body in.
OWN_MODEL, OWN_MODEL_DOMAIN = "Model", "kiss"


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
        inputs["noise"] = FLOAT, [mean.size if network.is_own else noise_size(network, features)]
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
    flat, draws, dropout = graph.tensor(mean, "mean"), Tensor(graph, noise), None
    if std is not None:
        flat += graph.tensor(std, "std") * draws.part(0, mean.size)
    if network.is_own:
        return graph.op(OWN_MODEL, history, flat.name, domain=OWN_MODEL_DOMAIN)
    if std is not None and network.dropout:
        draws = draws.part(mean.size, mean.size + dropout_count(network))
        factors = where(draws > NormalDist().inv_cdf(network.dropout), 1 / (1 - network.dropout), 0)
        dropout = factors.reshape(-1, network.feedforward + network.width)
    weights = {
        name: flat.part(span.offset, span.offset + span.size).reshape(*span.shape)
        for name, span in layout(network, features).items()
    }
    return _Transformer(network, weights, dropout).q_values(Tensor(graph, history)).name


class _Transformer(NamedTuple):
    network: NetworkSettings
    weights: dict[str, Tensor]
    dropout: Tensor | None  # a row of factors for each token of each layer

    def q_values(self, history: Tensor) -> Tensor:
        network, weights, graph = self.network, self.weights, history.graph
        # A row of zeros in front makes room for the class token, whatever the batch size.
        observed = history @ weights["embedding"]
        tokens = Tensor(graph, graph.op("Pad", observed.name, graph.ints(0, 1, 0, 0, 0, 0)))
        first_row = graph.tensor(np.eye(network.history + 1, 1))
        tokens += first_row * weights["class_token"] + weights["positions"]
        for layer in range(network.layers):
            # Only the class token reaches the head.
            kept = 1 if layer == network.layers - 1 else network.history + 1
            tokens = tokens.part(0, kept, axis=1) + self._attention(tokens, layer, kept)
            tokens += self._feedforward(tokens, layer, kept)
        return apply("Flatten", self._norm(tokens, "final_norm")) @ weights["head"].permute(1, 0)

    def _attention(self, tokens: Tensor, layer: int, kept: int) -> Tensor:
        heads, width = self.network.heads, self.network.width
        normed = self._norm(tokens, f"{layer}.attention_norm")

        def by_head(source: Tensor, matrix: str) -> Tensor:
            projected = source @ self.weights[f"{layer}.{matrix}"].permute(1, 0)
            return projected.reshape(0, 0, heads, -1)

        queries = by_head(normed.part(0, kept, axis=1), "query").permute(0, 2, 1, 3)
        scores = queries @ by_head(normed, "key").permute(0, 2, 3, 1)
        attention = apply("Softmax", scores * (1 / math.sqrt(width // heads)), axis=-1)
        mixed = attention @ by_head(normed, "value").permute(0, 2, 1, 3)
        return mixed.permute(0, 2, 1, 3).reshape(0, 0, width) @ self.weights[f"{layer}.output"]

    def _feedforward(self, tokens: Tensor, layer: int, kept: int) -> Tensor:
        hidden, width = self.network.feedforward, self.network.width
        first = layer * (self.network.history + 1)

        def drop(values: Tensor, start: int, end: int) -> Tensor:
            if self.dropout is None:
                return values
            return values * self.dropout.part(first, first + kept).part(start, end, axis=1)

        normed = self._norm(tokens, f"{layer}.feedforward_norm")
        units = drop(_gelu(normed @ self.weights[f"{layer}.expand"].permute(1, 0)), 0, hidden)
        return drop(units @ self.weights[f"{layer}.contract"], hidden, hidden + width)

    def _norm(self, tokens: Tensor, gain: str) -> Tensor:
        # The bias is optional, but onnxruntime 1.16 to 1.18 abort on a file that leaves it out.
        bias, epsilon = tokens.graph.tensor(np.zeros(self.network.width)), self.network.norm_epsilon
        return apply("LayerNormalization", tokens, self.weights[gain], bias, epsilon=epsilon)


def _gelu(x: Tensor) -> Tensor:
    inner = (x + x * x * (x * 0.044715)) * math.sqrt(2 / math.pi)
    return x * 0.5 * (apply("Tanh", inner) + 1)
