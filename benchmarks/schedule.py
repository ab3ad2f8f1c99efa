"""How the `schedule` preset starts, ages, restarts and shares. See docs/results.md."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.cases import Cases, Figures, print_cases
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from testbed.winners import fairness_of, frames_of, throughput_of, winners_of

MEASURED = 10_000  # slots beside a neighbour


def _start(given: Layer, age: int) -> Figures:
    winners = winners_of(given | {"nodes": 15, "slots": 2000})
    return {
        f"throughput {first}-{first + 500}": throughput_of(winners[first : first + 500])
        for first in range(0, 2000, 500)
    }


def _change(before: int, after: int, given: Layer, age: int) -> Figures:
    changing = {"nodes": abs(after - before), "join" if after > before else "leave": age}
    groups = [{"nodes": min(before, after)}, changing]
    winners = winners_of(given | {"groups": groups, "slots": age + 5000})[-1000:]
    return {
        "throughput 4000-5000": throughput_of(winners),
        "fairness 4000-5000": fairness_of(winners, after),
    }


def _long(given: Layer, age: int) -> Figures:
    tenths = winners_of(given | {"nodes": 50, "slots": 300_000}).reshape(10, -1)
    return {
        "throughput, second tenth": throughput_of(tenths[1]),
        "throughput, last tenth": throughput_of(tenths[-1]),
        "fairness, last tenth": fairness_of(tenths[-1], 50),
    }


def _restart(given: Layer, age: int) -> Figures:
    """Node 0 of ten goes back to a checkpoint 1,111 slots old, and so loses its phases."""
    network = Network(plan_run(given | {"nodes": 10, "slots": age + 3000}))
    station = network.stations[0]
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
        path = Path(scratch, "checkpoint")
        winners_of(network, age - 1111)
        save_checkpoint(station, path)
        before = frames_of(winners_of(network, 1111), 10)[0] / 1111
        in_flight = station.save()["transmit"]  # the channel already has this action
        checkpoint = read_checkpoint(path)
        checkpoint.state["transmit"] = in_flight
        resume(station, checkpoint, path)
    spans = winners_of(network, 3000).reshape(6, -1)
    return {
        "share regained, 2000-3000": frames_of(spans[-2:].ravel(), 10)[0] / 1000 / before,
        "least throughput in 500": min(map(throughput_of, spans)),
    }


def _beside_tdma(owned: int, frame: int, given: Layer, age: int) -> Figures:
    tdma = {"policy": "tdma", "tdma": {"frame": frame, "slots": list(range(owned))}}
    winners = winners_of(given | {"groups": [{"nodes": 10}, tdma], "slots": age + MEASURED})[age:]
    shares = frames_of(winners, 11) / len(winners)
    return {
        "TDMA keeps": shares[10] * frame / owned,
        "the others fill": shares[:10].sum() / (1 - owned / frame),
    }


def _beside(neighbour: Layer, ours: int, theirs: int, given: Layer, age: int) -> Figures:
    """A share of 1 is the mean over all the nodes."""
    groups = [given | {"nodes": ours}, neighbour | {"nodes": theirs}]
    seed = groups[0].pop("seed")
    winners = winners_of({"groups": groups, "slots": age + MEASURED, "seed": seed})[age:]
    frames = frames_of(winners, ours + theirs)
    return {
        "throughput": throughput_of(winners),
        "least share of ours": frames[:ours].min() / frames.mean(),
        "least share of theirs": frames[ours:].min() / frames.mean(),
    }


_NEIGHBOURS: dict[str, Layer] = {
    "adaptive": {"preset": "adaptive"},
    "eb-aloha": {"policy": "eb-aloha"},
}
CASES: Cases = {
    "start": _start,
    "grow": partial(_change, 20, 30),
    "shrink": partial(_change, 30, 20),
    "restart": _restart,
    **{
        f"tdma-{owned}/{frame}": partial(_beside_tdma, owned, frame)
        for owned, frame in ((2, 7), (3, 10), (1, 31), (16, 32))
    },
    **{
        f"{name}-{ours}+{theirs}": partial(_beside, neighbour, ours, theirs)
        for name, neighbour in _NEIGHBOURS.items()
        for ours, theirs in ((1, 1), (9, 1), (19, 1), (10, 5), (5, 5), (2, 8), (5, 15))
    },
    "long": _long,
}

if __name__ == "__main__":
    print_cases("schedule", __doc__, CASES, age=6000, seeds=[701, 702, 703])
