"""How a preset copes with change, with age, and as an ONNX file. See docs/adaptive.md."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from channel_emulator.performance import fairness, throughput
from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer, gather
from node_agent.checkpoint.export import export_model

Figures = dict[str, float]


def _delivered(given: Layer) -> NDArray[np.bool_]:
    """Whether a frame got through, with a row for each slot and a column for each node."""
    plan = plan_run(given)
    network, delivered = Network(plan), np.zeros((plan.slots, len(plan.nodes)), bool)
    for row in delivered:
        row[[int(node_id) for node_id in network.step().delivered]] = True
    return delivered


def _change(before: int, after: int, given: Layer, age: int) -> Figures:
    """Windows are counted from the change."""
    changing = {"nodes": abs(after - before), "join" if after > before else "leave": age}
    groups = [{"nodes": min(before, after)}, changing]
    delivered = _delivered(given | {"groups": groups, "slots": age + 10_000})[age:]
    frames = delivered[5000:, :after].sum(axis=0)
    figures = {
        "throughput 0-2000": throughput(delivered[:2000], 2000),
        "throughput 3000-5000": throughput(delivered[3000:5000], 2000),
        "fairness 5000-10000": fairness(frames),
    }
    if after > before:
        figures["new/old 5000-10000"] = frames[before:].mean() / max(1, frames[:before].mean())
    return figures


def _long(given: Layer, age: int) -> Figures:
    delivered = _delivered(given | {"nodes": 10, "slots": 500_000})
    blocks = delivered.reshape(-1, 20_000, 10).sum(axis=1)
    return {
        "throughput, first 100,000": throughput(delivered[:100_000], 100_000),
        "throughput, last 100,000": throughput(delivered[-100_000:], 100_000),
        "least throughput in 20,000": min(throughput(frames, 20_000) for frames in blocks),
        "least fairness in 20,000": min(map(fairness, blocks)),
    }


def _onnx(given: Layer, age: int) -> Figures:
    """Ten live nodes; then each as its own file; then node 0's file at other sizes."""
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
        folder = Path(scratch)
        runs = {"10 live": simulate(given | {"nodes": 10, "slots": age}, folder / "live")}
        files = [folder / f"{node}.onnx" for node in range(10)]
        for file in files:
            checkpoint = open_checkpoint(folder / "live", file.stem)
            file.write_bytes(export_model(checkpoint).SerializeToString())
        frozen = given | {"slots": 12_000}
        runs["10 files"] = simulate(frozen | {"groups": [{"policy": str(each)} for each in files]})
        for nodes in (1, 3, 30):
            copies = {"policy": str(files[0]), "nodes": nodes}
            runs[f"{nodes} of one file"] = simulate(frozen | copies)
    return {
        f"{metric}, {name}": summary[metric]
        for name, summary in runs.items()
        for metric in ("throughput", "fairness")
    }


CASES: dict[str, Callable[[Layer, int], Figures]] = {
    "grow": partial(_change, 20, 30),
    "shrink": partial(_change, 30, 20),
    "surge": partial(_change, 5, 50),
    "long": _long,
    "onnx": _onnx,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.adaptive", description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103])
    parser.add_argument("--age", type=int, default=30_000, help="slots before a change or export")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    given = gather(None, {"preset": "adaptive"}, arguments.set)
    for case in arguments.cases:
        runs = [CASES[case](given | {"seed": seed}, arguments.age) for seed in arguments.seeds]
        for name in runs[0]:
            values = [run[name] for run in runs]
            each = " ".join(f"{value:.3f}" for value in values)
            print(f"{case:7}{name:30}{fmean(values):.3f}  ({each})", flush=True)


if __name__ == "__main__":
    main()
