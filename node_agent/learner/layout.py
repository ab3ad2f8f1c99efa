"""Where each tensor lies in the flat vector of weights. Checkpoints depend on this order.

Every tensor has the token width as its last axis. So `query`, `key`, `value`, `expand` and `head`
are (outputs, inputs), and `embedding`, `output` and `contract` are (inputs, outputs).
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_agent.learner.settings import NetworkSettings
from node_agent.types import Action, Observation

Floats = NDArray[np.float32]
Kind = Literal["embedding", "norm", "attention", "dense", "output"]

PAPER_INPUTS = len(Observation._fields)
ACTIONS = len(Action)


class Span(NamedTuple):
    """One tensor's place in the flat vector."""

    offset: int
    shape: tuple[int, ...]
    kind: Kind

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def where(self) -> slice:
        return slice(self.offset, self.offset + self.size)


def layout(network: NetworkSettings, inputs: int = PAPER_INPUTS) -> dict[str, Span]:
    """Each tensor by name, in the order stored. native/shape.h mirrors this for one layer.

    `inputs` is the number of features that the formulation gives for each slot.
    """
    width = network.width
    tensors: list[tuple[str, tuple[int, ...], Kind]] = [
        ("embedding", (inputs, width), "embedding"),
        ("positions", (network.history + 1, width), "embedding"),
        ("class_token", (width,), "embedding"),
    ]
    for layer in range(network.layers):
        tensors += [
            (f"{layer}.attention_norm", (width,), "norm"),
            (f"{layer}.query", (width, width), "attention"),
            (f"{layer}.key", (width, width), "attention"),
            (f"{layer}.value", (width, width), "attention"),
            (f"{layer}.output", (width, width), "attention"),
            (f"{layer}.feedforward_norm", (width,), "norm"),
            (f"{layer}.expand", (network.feedforward, width), "dense"),
            (f"{layer}.contract", (network.feedforward, width), "dense"),
        ]
    tensors += [("final_norm", (width,), "norm"), ("head", (ACTIONS, width), "output")]

    spans, offset = {}, 0
    for name, shape, kind in tensors:
        spans[name] = Span(offset, shape, kind)
        offset += spans[name].size
    return spans


def weight_count(network: NetworkSettings, inputs: int = PAPER_INPUTS) -> int:
    return sum(span.size for span in layout(network, inputs).values())


def dropout_count(network: NetworkSettings) -> int:
    """Dropout factors that one history needs.

    They run layer by layer and token by token: `feedforward` for the hidden units, then `width`
    for the output. The last layer has the class token alone.
    """
    tokens = (network.layers - 1) * (network.history + 1) + 1
    return tokens * (network.feedforward + network.width)


def initial_mean(network: NetworkSettings, inputs: int, rng: np.random.Generator) -> Floats:
    """Norms start at one, learned tokens Xavier-normal, and matrices LeCun-normal."""
    parts = []
    for name, span in layout(network, inputs).items():
        if span.kind == "norm":
            parts.append(np.ones(span.size))
            continue
        rows = span.size // network.width
        if name in ("positions", "class_token"):
            fan = (rows + network.width) / 2
        elif name.endswith(("embedding", "contract")):
            fan = rows
        else:
            fan = network.width
        parts.append(rng.standard_normal(span.size) / math.sqrt(fan))
    return np.concatenate(parts).astype(np.float32)
