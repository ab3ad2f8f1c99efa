"""A whole node as one graph: its MAC's rules, its method and its learner."""

from typing import TYPE_CHECKING, NamedTuple

from node_agent.exported.arithmetic import BOOL, FLOAT, INT64
from node_agent.exported.description import Description
from node_agent.exported.learner import FrozenLearner
from node_agent.exported.method import Method, method_of_file
from node_agent.exported.rules import follow, mac_rules, may_transmit
from node_agent.exported.slot import OnnxSlot
from node_agent.learner.layout import Floats

if TYPE_CHECKING:
    from onnx import GraphProto


class StatefulGraph(NamedTuple):
    graph: "GraphProto"
    state_parts: dict[str, int]  # the name and the size of each, in order
    noise_parts: dict[str, int]


def build_stateful_graph(
    about: Description, mean: Floats | None, std: Floats | None, method: Method | None = None
) -> StatefulGraph:
    slot, method = OnnxSlot(about.mac.sensing), method or method_of_file(about)
    follow(slot, mac_rules(about.mac))
    slot.keep(retries=slot.retries * slot.has_frame)  # a host may give up a frame before the MAC
    method.update(slot)
    wanted = method.decide(slot, None if mean is None else FrozenLearner(slot, about, mean, std))

    graph = slot.graph
    graph.op("Identity", (wanted & may_transmit(slot, about.mac)).name, name="transmit")
    graph.op("Identity", slot.next_state().name, name="next_state")
    state, noise = (
        (FLOAT, [sum(parts.values())]) for parts in (slot.state_parts, slot.noise_parts)
    )
    inputs = {"state": state, "result": (INT64, [1]), "buffer": (INT64, [1]), "noise": noise}
    proto = graph.to_onnx("kiss_node", inputs, {"transmit": (BOOL, [1]), "next_state": state})
    return StatefulGraph(proto, slot.state_parts, slot.noise_parts)
