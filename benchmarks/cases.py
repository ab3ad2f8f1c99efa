"""The command line of the presets' benchmarks."""

import argparse
from collections.abc import Callable
from statistics import fmean

from kiss_lab.settings.layers import Layer, gather

Figures = dict[str, float]
Cases = dict[str, Callable[[Layer, int], Figures]]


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
