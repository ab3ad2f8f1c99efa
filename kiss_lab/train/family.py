"""The networks on which the shipped weights are trained. What is not drawn here is not learned."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from channel_emulator.media.settings import ChannelSettings
from kiss_lab.train.network import Network, Node, pacing_rule
from kiss_lab.train.search import FIRST_ROUND, NETWORKS
from node_agent.mac.settings import PacingSettings
from node_agent.settings.robust import MAX_CYCLE, MIN_CYCLE, RobustSettings

_CYCLE = RobustSettings().cycle
# Each generation goes through these in turn, so that all generations are alike.
_HEARING = ("full", "none", "frames", "sides", "full", "none", "disc", "mixed")
_ERRORS = {"frame_loss": 0.3, "ack_loss": 0.3, "false_alarm": 0.2, "missed_detection": 0.4}
# By about this network the node does well on most of the family. From then on, what it still does
# worst is drawn more often: few nodes with loss, a crowd, and neighbours of another kind.
_DRILLS_FROM = 57_632
_DRILLS = {"loss": 0.24, "crowd": 0.2, "neighbours": 0.16, "": 0.4}


def draw_network(rng: Generator, index: int) -> Network:
    hearing = _HEARING[index % len(_HEARING)]
    if index // NETWORKS > FIRST_ROUND:
        weakest = _conversation, _old_network, _short_cycle, None  # after that round
        if draw := weakest[rng.choice(len(weakest), p=[0.12, 0.12, 0.07, 0.69])]:
            return draw(rng, hearing)
    cycle = _CYCLE if rng.random() < 0.75 else round(_spread(rng, MIN_CYCLE, MAX_CYCLE))
    count = int(_spread(rng, 60, 220) if rng.random() < 0.06 else _spread(rng, 3, 60) - 1.7)
    drill = rng.choice(list(_DRILLS), p=list(_DRILLS.values())) if index >= _DRILLS_FROM else ""
    if drill in ("loss", "crowd"):
        count = int(_spread(rng, 2, 20) if drill == "loss" else _spread(rng, 30, 70))
    count = min(count, cycle * 2 // 3 if hearing == "none" else cycle)
    nodes = [Node(sensing=_sensing(hearing), cycle=cycle)] * count
    if hearing == "mixed":
        kinds = rng.choice(["full", "frames", "none"], count, p=rng.dirichlet([1, 1, 1]))
        nodes = [Node(sensing=str(kind), cycle=cycle) for kind in kinds]

    ends = [1000, 5000, 10_000]
    if count <= 30 and rng.random() < 0.25:  # long enough for a slow drift to show
        ends += [15_000, 20_000]
    ends = [round(end * max(1.0, math.sqrt(cycle / _CYCLE))) for end in ends]
    story = rng.random()
    # A node that cannot hear other kinds could not tell them from loss, and would yield to both.
    may_meet = hearing == "full" and count <= 24 and drill != "loss"
    if may_meet and (story > 0.78 or drill == "neighbours"):
        nodes = nodes + _neighbours(rng, count)
    elif story < 0.28 and drill not in ("loss", "crowd"):
        nodes = _with_traffic(rng, nodes)
    elif (0.5 if drill in ("loss", "crowd") else 0.28) <= story < 0.6 and count > 1:
        nodes = _with_comings_and_goings(rng, nodes, ends[-2])
        ends.insert(-1, (3 * ends[-2] + 2 * ends[-1]) // 5)

    channel = _channel(rng, hearing, len(nodes))
    if drill == "loss":
        loss = {str(rng.choice(["frame_loss", "frame_loss", "ack_loss"])): rng.uniform(0.02, 0.25)}
        channel = channel.model_copy(update=loss)
    missed = rng.uniform(0, 0.4) if rng.random() < 0.1 else 0.0
    return Network(nodes, tuple(ends), channel, int(rng.integers(2**32)), missed)


def _conversation(rng: Generator, hearing: str) -> Network:
    """Transfers in bulk, beside calls, pings and the transfers' own replies."""
    node = Node(sensing=str(rng.choice(["full", "full", "full", _sensing(hearing)])))
    bulk, light = int(_spread(rng, 1, 3.5)), int(_spread(rng, 1, 4))
    rates = [_spread(rng, 0.01, 0.7) / (bulk + light) for _ in range(light)]
    nodes = [node] * bulk + [node._replace(rate=rate, queue=16) for rate in rates]
    channel = _channel(rng, hearing if hearing == "sides" else "full", len(nodes))
    return Network(nodes, (1000, 4000, 8000), channel, urgency=1.5)


def _old_network(rng: Generator, hearing: str) -> Network:
    """The slowest cells take this long to fill."""
    age = round(_spread(rng, 12_000, 40_000))
    nodes = [Node(sensing=_sensing(hearing))] * int(_spread(rng, 2, 16))
    nodes = _with_comings_and_goings(rng, nodes, age, restarts=0.5)
    ends = age, age + 2000, age + 5000
    channel = _channel(rng, hearing, len(nodes))
    return Network(nodes, ends, channel, scores_start=False)


def _short_cycle(rng: Generator, hearing: str) -> Network:
    """A packet modem has few slots a second, and its users want it to settle soon."""
    cycle = round(_spread(rng, MIN_CYCLE, 2 * MIN_CYCLE))
    sensing = str(rng.choice(["none", "frames"]))
    nodes = [Node(sensing=sensing, cycle=cycle)] * int(_spread(rng, 3, cycle / 2))
    channel = _channel(rng, hearing, len(nodes))
    return Network(nodes, (1000, 3000, 6000), channel, int(rng.integers(2**32)))


def _sensing(hearing: str) -> str:
    return hearing if hearing in ("none", "frames") else "full"


def _spread(rng: Generator, least: float, most: float) -> float:
    """Uniform in the logarithm."""
    return float(least * (most / least) ** rng.random())


def _channel(rng: Generator, hearing: str, count: int) -> ChannelSettings:
    given: dict[str, Any] = {}
    if hearing == "sides" or (hearing == "mixed" and rng.random() < 0.3):
        sides = int(_spread(rng, 2, 9))
        side = rng.choice(sides, count, p=rng.dirichlet([3] * sides))
        given["hidden"] = [np.flatnonzero(side == k).tolist() for k in range(sides)]
    elif hearing == "disc":
        given["geometry"] = {"radius_m": rng.choice([rng.uniform(20, 146), rng.uniform(110, 146)])}
    if rng.random() < 0.35:
        for name in rng.choice([*_ERRORS, "frame_loss", "ack_loss", "bursts"], rng.integers(1, 3)):
            if name == "bursts":
                bursts = {"duty": rng.uniform(0, 0.25), "burst_slots": _spread(rng, 2, 100)}
                given["interference"] = bursts
            else:
                given[str(name)] = rng.uniform(0, _ERRORS[name])
    return ChannelSettings.model_validate(given)


def _with_traffic(rng: Generator, nodes: list[Node]) -> list[Node]:
    count = len(nodes)
    load = _spread(rng, 0.04, 0.4) if rng.random() < 0.35 else 0.9 - 0.5 * rng.random() ** 2
    demand = np.ones(count)
    shape = rng.random()
    if shape < 0.2:
        demand = rng.lognormal(0, 1.5, count)
    elif shape < 0.6:  # a few nodes have most of it
        heavy = 1 + int(rng.integers(1 + count // 5))
        demand[:heavy] = max(1, count / heavy * _spread(rng, 1, 6))
    sigma, correlation = (1.5, 0.99) if rng.random() < 0.08 else (0.0, 0.0)
    queue = int(rng.choice([1, 4, 16] if load < 0.4 else [16, 16, 64]))
    saturated = int(rng.integers(1, 4)) if rng.random() < 0.1 else 0
    return (
        nodes[:saturated]
        + [
            node._replace(rate=rate, queue=queue, sigma=sigma, correlation=correlation)
            for node, rate in zip(nodes, (load * demand / demand.sum()).tolist(), strict=True)
        ][saturated:]
    )


def _neighbours(rng: Generator, count: int) -> list[Node]:
    """TDMA is not among them: the predictor steps around it."""
    others = max(1, min(8, round(count * _spread(rng, 0.4, 1.5))))
    kind = rng.random()
    if kind < 0.45:
        return [Node("eb-aloha", rule=(4, 4 << int(rng.choice([2, 2, 4, 6])), True))] * others
    if kind < 0.9:
        return [Node("paced-aloha", rule=pacing_rule(PacingSettings()))] * others
    return [Node("p-aloha", rule=(1 / (count + others),))] * others


def _with_comings_and_goings(
    rng: Generator, nodes: list[Node], slot: int, restarts: float = 0.15
) -> list[Node]:
    some = int(_spread(rng, 1, len(nodes) * 2 / 3 + 1))
    joining = [node._replace(join=slot) for node in nodes[:some]]
    leaving = [node._replace(leave=slot) for node in nodes[:some]]
    kind = rng.random()
    # To the channel, a restart is one node leaving as another joins.
    if kind >= 1 - restarts:
        return nodes[some:] + joining + leaving
    return nodes[some:] + (joining if kind < 0.7 else leaving)
