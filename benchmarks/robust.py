"""How the `robust` preset shares many kinds of channel. See docs/robust.md."""

from functools import partial

import numpy as np

from benchmarks.cases import Cases, Figures, print_cases
from channel_emulator.performance import fairness
from kiss_lab import simulate
from kiss_lab.settings.layers import Layer, merge, with_values
from testbed.winners import fairness_of, frames_of, throughput_of, winners_of

OLD = 100_000  # slots before a newcomer


def _shared(nodes: int, settings: Layer, given: Layer, age: int) -> Figures:
    winners = winners_of(with_values(given, settings) | {"nodes": nodes, "slots": 2 * age})[age:]
    return {"throughput": throughput_of(winners), "fairness": fairness_of(winners, nodes)}


def _beside_periodic(frame: int, slots: list[int], copies: int, given: Layer, age: int) -> Figures:
    """Two TDMA nodes with the same slots always collide, as an outside signal does."""
    tdma = {"nodes": copies, "policy": "tdma", "tdma": {"frame": frame, "slots": slots}}
    winners = winners_of(given | {"groups": [{"nodes": 10}, tdma], "slots": 2 * age})[age:]
    shares, taken = frames_of(winners, 11) / age, len(slots) / frame
    figures = {"of the rest": shares[:10].sum() / (1 - taken), "fairness": fairness(shares[:10])}
    return figures | ({"TDMA keeps": shares[10] / taken} if copies == 1 else {})


def _beside(neighbour: Layer, ours: int, theirs: int, given: Layer, age: int) -> Figures:
    """A share of 1 is the mean over all the nodes."""
    groups = [given | {"nodes": ours}, neighbour | {"nodes": theirs}]
    seed = groups[0].pop("seed")
    winners = winners_of({"groups": groups, "slots": 2 * age, "seed": seed})[age:]
    frames = frames_of(winners, ours + theirs)
    return {
        "throughput": throughput_of(winners),
        "share of ours": frames[:ours].mean() / frames.mean(),
        "share of theirs": frames[ours:].mean() / frames.mean(),
    }


def _loaded(loads: list[tuple[int, float]], given: Layer, age: int) -> Figures:
    groups = [{"nodes": nodes, "traffic": {"load": load}} for nodes, load in loads]
    summary = simulate(merge({"mac": {"queue": 16}}, given) | {"groups": groups, "slots": 2 * age})
    return {"share delivered": summary["delivered_share"], "delay": summary["delay_mean"]}


def _start(nodes: int, settings: Layer, given: Layer, age: int) -> Figures:
    winners = winners_of(with_values(given, settings) | {"nodes": nodes, "slots": 1000})
    return {"throughput 0-1000": throughput_of(winners), "800-1000": throughput_of(winners[800:])}


def _newcomers(joining: int, leaving: int, settings: Layer, given: Layer, age: int) -> Figures:
    """To the channel, a node that restarts with no state is one that leaves as another joins."""
    groups = [{"nodes": 10 - leaving}, {"nodes": joining, "join": OLD}]
    groups += [{"nodes": leaving, "leave": OLD}] if leaving else []
    winners = winners_of(with_values(given, settings) | {"groups": groups, "slots": OLD + 5000})
    return {
        "throughput 3000-5000": throughput_of(winners[-2000:]),
        "fairness 3000-5000": fairness_of(winners[-2000:], 10 - leaving + joining),
    }


def _sides(nodes: int, sides: int) -> Layer:
    return {"channel.hidden": [np.arange(k, nodes, sides).tolist() for k in range(sides)]}


_NONE = {"mac.sensing": "none"}
_ERRORS = {"frame-loss": "frame_loss", "ack-loss": "ack_loss", "bursts": "interference.duty"}
_PERIODS = ((7, [0, 3]), (16, [0, 1, 2, 3]), (23, [0, 1, 2, 3, 9, 14, 15]), (64, [*range(8)]))
_NEIGHBOURS: dict[str, Layer] = {
    "schedule": {"preset": "schedule"},
    "adaptive": {"preset": "adaptive"},
    "eb-aloha": {"policy": "eb-aloha"},
}
CASES: Cases = {
    **{f"full-{n:03}": partial(_shared, n, {}) for n in (1, 2, 5, 15, 50, 100, 200)},
    **{f"frames-{n:02}": partial(_shared, n, {"mac.sensing": "frames"}) for n in (5, 50)},
    **{
        f"hidden-{n}/{k}": partial(_shared, n, _sides(n, k)) for n, k in ((18, 3), (50, 2), (50, 6))
    },
    **{f"none-{n:03}": partial(_shared, n, _NONE) for n in (5, 30, 50, 100)},
    **{f"disc-{n}": partial(_shared, n, {"channel.geometry.radius_m": 140}) for n in (20, 50)},
    **{name: partial(_shared, 10, {f"channel.{key}": 0.2}) for name, key in _ERRORS.items()},
    **{
        f"{name}-{len(slots)}/{frame}": partial(_beside_periodic, frame, slots, copies)
        for name, copies in (("signal", 2), ("tdma", 1))
        for frame, slots in _PERIODS
    },
    **{f"beside-{name}": partial(_beside, other, 5, 5) for name, other in _NEIGHBOURS.items()},
    "load-0.1": partial(_loaded, [(10, 0.1)]),
    "load-0.8": partial(_loaded, [(20, 0.8)]),
    "load-uneven": partial(_loaded, [(2, 0.6), (18, 0.2)]),
    "start-full": partial(_start, 15, {}),
    "start-none": partial(_start, 30, _NONE),
    "old-newcomers": partial(_newcomers, 5, 0, {}),
    "old-restart": partial(_newcomers, 1, 1, {}),
    **{
        f"cycle-{cycle}-{name}": partial(_shared, 20, settings | {"robust.cycle": cycle})
        for cycle in (48, 1024)
        for name, settings in (("full", {}), ("none", _NONE))
    },
}

if __name__ == "__main__":
    print_cases("robust", __doc__, CASES, age=8000, seeds=[921])
