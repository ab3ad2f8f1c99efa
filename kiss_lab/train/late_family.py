"""The networks on which the weights for late feedback are trained."""

from dataclasses import replace

from numpy.random import Generator

from kiss_lab.train.family import draw_network
from kiss_lab.train.network import Network
from node_agent.settings.robust import MIN_CYCLE
from slot_protocol.messages import MAX_LANES

_LAST_ROUND = 2**30  # an index from which the shipped family has all its drills


def draw_late_network(rng: Generator, index: int) -> Network:
    """One of the shipped family with a delay, and without neighbours of other kinds."""
    network = draw_network(rng, _LAST_ROUND + index)
    nodes = [node for node in network.nodes if node.policy == "robust"]
    if len(nodes) <= MIN_CYCLE // 2 and rng.random() < 0.4:  # as on a slow modem
        nodes = [node._replace(cycle=MIN_CYCLE) for node in nodes]
    delay = int(rng.integers(1, rng.choice([16, MAX_LANES])))
    channel = network.channel.model_copy(update={"feedback_delay": delay})
    return replace(network, nodes=nodes, channel=channel)
