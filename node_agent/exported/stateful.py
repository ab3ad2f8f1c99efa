"""A whole node as one graph: its MAC's rules, its formulation, its history and its choice."""

from typing import Any, NamedTuple

from onnx import GraphProto, TensorProto, helper

from node_agent.exported.arithmetic import Tensor, concat, exp, maximum, minimum, where
from node_agent.exported.description import Description, noise_size
from node_agent.exported.graph import add_network
from node_agent.exported.host import EVENTS, FEATURE_VALUES, host_rules
from node_agent.exported.schedule import schedule_features
from node_agent.exported.slot import Slot
from node_agent.learner.layout import Floats

_FUNCTIONS = {"exp": exp, "min": minimum, "max": maximum, "where": where}


class StatefulGraph(NamedTuple):
    graph: GraphProto
    state_parts: dict[str, int]  # the name and the size of each, in order
    noise_parts: dict[str, int]


def build_stateful_graph(about: Description, mean: Floats, std: Floats | None) -> StatefulGraph:
    slot = Slot()
    names, may_transmit = _follow_rules(slot, about)
    if about.formulation == "schedule":
        features = schedule_features(slot, about.schedule, names["retries"])
    else:
        features = [eval(FEATURE_VALUES[name], names) for name in about.features]
    history = _extend_history(slot, about, features)
    transmit = _choose(slot, about, history, mean, std) & may_transmit

    graph = slot.graph
    graph.op("Identity", transmit.as_bools(), name="transmit")
    graph.op("Identity", slot.next_state().as_floats(), name="next_state")
    state_size, draws = sum(slot.state_parts.values()), sum(slot.noise_parts.values())
    vector = helper.make_tensor_value_info
    inputs = [
        vector("state", TensorProto.FLOAT, [state_size]),
        vector("result", TensorProto.INT64, [1]),
        vector("buffer", TensorProto.INT64, [1]),
        vector("noise", TensorProto.FLOAT, [draws]),
    ]
    outputs = [
        vector("transmit", TensorProto.BOOL, [1]),
        vector("next_state", TensorProto.FLOAT, [state_size]),
    ]
    proto = helper.make_graph(graph.nodes, "kiss_node", inputs, outputs, graph.constants)
    return StatefulGraph(proto, slot.state_parts, slot.noise_parts)


def _follow_rules(slot: Slot, about: Description) -> tuple[dict[str, Any], Tensor]:
    """Do what the host of a plain file does, by running its expressions on tensors.

    The expressions are this package's own text, and take only numbers from the settings.
    """
    rules = host_rules(about)
    names: dict[str, Any] = _FUNCTIONS | rules.constants
    names |= {event: getattr(slot, event) for event in (*EVENTS, "has_frame")}
    names |= {name: slot.recall(name, first=first) for name, first in rules.state.items()}
    exec("\n".join(rules.after_slot), names)
    names["retries"] *= slot.has_frame  # a host may give up a frame sooner than the MAC would
    slot.keep(**{name: names[name] for name in rules.state})
    return names, slot.constant(1) * eval(rules.may_transmit, names)


def _extend_history(slot: Slot, about: Description, features: list[Tensor]) -> Tensor:
    """The first call follows no slot, so it leaves the history at zeros, as a new node's is."""
    size = about.network.history * len(features)
    extended = concat(slot.recall("history", size=size), *features)
    history = where(slot.started, extended.part(len(features), len(features) + size), 0)
    slot.keep(history=history)
    return history


def _choose(
    slot: Slot, about: Description, history: Tensor, mean: Floats, std: Floats | None
) -> Tensor:
    graph, network, width = slot.graph, about.network, len(about.features)
    explores = slot.uniform("explore") < about.epsilon
    at_random = slot.uniform("explore_tx") < about.explore_tx
    noise = "" if std is None else slot.normal("network", noise_size(network, width)).name
    batch = graph.reshape(history.name, 1, network.history, width)
    q_values = add_network(graph, network, width, mean, std, batch, noise)
    q_value = Tensor(graph, graph.reshape(q_values, -1))
    return where(explores, at_random, q_value.take(0) >= q_value.take(1))
