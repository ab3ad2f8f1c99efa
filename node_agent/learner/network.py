"""The Q-network, as a pure torch function. This is its definition; the C engine is held to it."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from node_agent.learner.layout import layout
from node_agent.learner.settings import NetworkSettings


class QNetwork(torch.nn.Module):
    """A pre-norm transformer with a class token and no biases. It owns no weights."""

    def __init__(self, settings: NetworkSettings, inputs: int) -> None:
        super().__init__()
        self.settings = settings
        self._spans = layout(settings, inputs)

    def forward(self, weights: Tensor, histories: Tensor, dropout: Tensor | None = None) -> Tensor:
        """Q-values of (TX, SENSE), shaped (batch, 2).

        weights: (weight_count,), one draw `mean + exp(log_std) * noise`.
        histories: (batch, history, inputs), oldest observation first.
        dropout: (batch, dropout_count) factors, each 0 or 1 / (1 - dropout); None drops nothing.
        """
        parts = weights.split([span.size for span in self._spans.values()])  # type: ignore[no-untyped-call]
        w = {
            name: part.reshape(span.shape)
            for (name, span), part in zip(self._spans.items(), parts, strict=True)
        }
        hidden, width = self.settings.feedforward, self.settings.width
        if dropout is not None:
            dropout = dropout.unflatten(1, (-1, hidden + width))  # type: ignore[no-untyped-call]

        observed = histories @ w["embedding"]
        class_token = w["class_token"].expand_as(observed[:, :1])
        tokens = torch.cat([class_token, observed], dim=1) + w["positions"]
        for layer in range(self.settings.layers):
            normed = self._norm(tokens, w[f"{layer}.attention_norm"])
            query, key, value = (w[f"{layer}.{name}"] for name in ("query", "key", "value"))
            if layer < self.settings.layers - 1:
                attended = self._attend(normed, query, key, value)
            else:
                # Only the class token reaches the head.
                tokens = tokens[:, :1]
                attended = self._attend_from_class_token(normed, query, key, value)
            tokens = tokens + attended @ w[f"{layer}.output"]

            normed = self._norm(tokens, w[f"{layer}.feedforward_norm"])
            units = functional.gelu(normed @ w[f"{layer}.expand"].T, approximate="tanh")
            if dropout is None:
                tokens = tokens + units @ w[f"{layer}.contract"]
            else:
                first = layer * (self.settings.history + 1)
                factors = dropout[:, first : first + tokens.shape[1]]
                change = (units * factors[..., :hidden]) @ w[f"{layer}.contract"]
                tokens = tokens + change * factors[..., hidden:]
        return functional.linear(self._norm(tokens[:, 0], w["final_norm"]), w["head"])

    def _norm(self, tokens: Tensor, gain: Tensor) -> Tensor:
        shape = (self.settings.width,)
        return functional.layer_norm(tokens, shape, gain, eps=self.settings.norm_epsilon)

    def _attend(self, tokens: Tensor, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        queries, keys, values = (
            torch.unflatten(tokens @ matrix.T, 2, (self.settings.heads, -1)).transpose(1, 2)
            for matrix in (query, key, value)
        )
        scores = queries @ keys.transpose(2, 3) / math.sqrt(self._head_width)
        return (scores.softmax(dim=-1) @ values).transpose(1, 2).flatten(2)

    def _attend_from_class_token(
        self, tokens: Tensor, query: Tensor, key: Tensor, value: Tensor
    ) -> Tensor:
        """With one query, no token needs a key or a value of its own.

        The key matrix is applied to the query, and the value matrix to the pooled tokens.
        """
        heads, width = self.settings.heads, self.settings.width
        per_head = (heads, self._head_width, width)
        queries = (tokens[:, 0] @ query.T).reshape(-1, heads, self._head_width).transpose(0, 1)
        probes = (queries @ key.reshape(per_head)).transpose(0, 1)
        scores = probes @ tokens.transpose(1, 2) / math.sqrt(self._head_width)
        pooled = (scores.softmax(dim=-1) @ tokens).transpose(0, 1)
        attended = pooled @ value.reshape(per_head).transpose(1, 2)
        return attended.transpose(0, 1).reshape(-1, 1, width)

    @property
    def _head_width(self) -> int:
        return self.settings.width // self.settings.heads
