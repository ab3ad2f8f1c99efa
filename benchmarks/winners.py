"""Runs reduced to the winner of each slot, and the command line of the presets' benchmarks."""

import argparse
from collections.abc import Callable
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from channel_emulator.performance import fairness, throughput
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer, gather

Figures = dict[str, float]
Cases = dict[str, Callable[[Layer, int], Figures]]
Winners = NDArray[np.int64]  # for each slot, the node whose frame got through, or -1


def winners_of(run: Layer | Network, slots: int | None = None) -> Winners:
    """The next `slots` of a network, or the whole of a new one with these settings."""
    network = run if isinstance(run, Network) else Network(plan_run(run))
    records = (network.step() for _ in range(slots or network.plan.slots))
    return np.array([int(each.delivered[0]) if each.delivered else -1 for each in records])


def throughput_of(winners: Winners) -> float:
    return throughput(winners >= 0, len(winners))


def frames_of(winners: Winners, nodes: int) -> NDArray[np.int64]:
    return np.bincount(winners[winners >= 0], minlength=nodes)


def fairness_of(winners: Winners, nodes: int) -> float:
    return fairness(frames_of(winners, nodes))


def print_cases(preset: str, description: str, cases: Cases, age: int, seeds: list[int]) -> None:
    """Print each figure's mean over the seeds, and then its value for each."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{preset}", description=description)
    parser.add_argument("cases", nargs="+", metavar="CASE", help=f"a prefix of {', '.join(cases)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=seeds)
    parser.add_argument("--age", type=int, default=age, help="slots in which the nodes first learn")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    for prefix in arguments.cases:
        if not any(case.startswith(prefix) for case in cases):
            parser.error(f"no case starts with {prefix!r}; the cases are {', '.join(cases)}")
    given = gather(None, {"preset": preset}, arguments.set)
    for case in (case for case in cases if case.startswith(tuple(arguments.cases))):
        runs = [cases[case](given | {"seed": seed}, arguments.age) for seed in arguments.seeds]
        for name in runs[0]:
            values = [run[name] for run in runs]
            each = " ".join(f"{value:.3f}" for value in values)
            print(f"{case:18}{name:30}{fmean(values):.3f}  ({each})", flush=True)
