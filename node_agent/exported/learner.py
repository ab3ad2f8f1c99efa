"""A trained learner as a part of a node's graph: its history, its network and its exploration."""

from collections.abc import Sequence
from typing import NamedTuple

from node_agent.exported.arithmetic import Tensor, concat, where
from node_agent.exported.description import Description
from node_agent.exported.graph import add_network
from node_agent.exported.slot import OnnxSlot
from node_agent.learner.layout import Floats


class FrozenLearner(NamedTuple):
    slot: OnnxSlot
    about: Description
    mean: Floats
    std: Floats | None

    def explores(self) -> Tensor:
        return self.slot.uniform("explore") < self.about.epsilon

    def choose(self, features: Sequence[Tensor]) -> Tensor:
        if len(features) != (width := len(self.about.features)):
            raise ValueError(f"observe() gives {len(features)} features, and not {width}")
        explores = self.explores()
        at_random = self.slot.uniform("explore_tx") < self.about.explore_tx
        q_values = self.q_values(features)
        return where(explores, at_random, q_values.take(0) >= q_values.take(1))

    def q_values(self, features: Sequence[Tensor]) -> Tensor:
        """Of transmitting and of sensing, once the features have joined the history."""
        slot, network, width = self.slot, self.about.network, len(features)
        size = network.history * width
        extended = concat(slot.recall("history", size=size), *features)
        # The first call follows no slot, so it leaves the history at zeros, as a new node's is.
        history = where(slot.started, extended.part(width, width + size), 0)
        slot.keep(history=history)
        graph, std = slot.graph, self.std
        noise = "" if std is None else slot.normal("network", self.about.noise_size(width)).name
        batch = graph.reshape(history.name, 1, network.history, width)
        q_values = add_network(graph, network, width, self.mean, std, batch, noise)
        return Tensor(graph, graph.reshape(q_values, -1))
