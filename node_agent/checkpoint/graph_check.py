"""Holds the graph of a user's formulation to its Python code."""

from pathlib import Path

import numpy as np

from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.exported.runtime import ExportedNetwork
from node_agent.mac.sensing import sensed
from node_agent.settings import NodeSettings
from node_agent.station import Station
from node_agent.traffic.settings import TrafficSettings
from node_agent.types import ACK, IDLE, MISSED, NO_ACK
from slot_protocol import Result

_SLOTS = 500


def check_graph(model: bytes, settings: NodeSettings) -> None:
    """A difference is only warned of, since draws and rounding can cause one in good faith."""
    traffic = TrafficSettings(kind="medium", rate=0.3)
    node = Station("0", 1, settings.model_copy(update={"traffic": traffic}))
    name, names = node.observer.name, list(node.observer.features)
    graph, rng = ExportedNetwork(Path(f"the graph of {name}"), model), np.random.default_rng(1)
    if names != (trained := list(graph.description.features)):
        raise InputError(f"the node was trained on the features {trained}; {name} gives {names}")
    state, result = np.zeros(graph.state_size, np.float32), MISSED
    for slot in range(_SLOTS):
        noise = rng.standard_normal(graph.noise_size, np.float32)
        _, state = graph.step(state, result, node.mac.last_slot.has_frame, noise)
        for feature, found, own in zip(
            names, state[-len(names) :], node.observer.values, strict=True
        ):
            if slot and not np.isclose(found, own, rtol=1e-3, atol=1e-3):
                difference = f"in random slot {slot}, {feature} is {found:g} and not {own:g}"
                log.warning(f"the graph of {name} differs from its Python code: {difference}")
                return
        sent, heard = node.mac.may_transmit() and rng.random() < 0.2, Result(int(rng.integers(3)))
        result = (ACK if heard is IDLE else NO_ACK) if sent else heard
        node.observer.update(
            node.mac.apply_feedback(sent, sensed(settings.mac.sensing, result, None)[0])
        )
