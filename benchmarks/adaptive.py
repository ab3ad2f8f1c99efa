"""How a preset copes with change, with age, and as an ONNX file. See docs/results.md."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.cases import Cases, Figures, print_cases
from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.settings.layers import Layer
from node_agent.checkpoint.export import export_model
from testbed.winners import fairness_of, frames_of, throughput_of, winners_of


def _change(before: int, after: int, given: Layer, age: int) -> Figures:
    """Windows are counted from the change."""
    changing = {"nodes": abs(after - before), "join" if after > before else "leave": age}
    groups = [{"nodes": min(before, after)}, changing]
    winners = winners_of(given | {"groups": groups, "slots": age + 10_000})[age:]
    figures = {
        "throughput 0-2000": throughput_of(winners[:2000]),
        "throughput 3000-5000": throughput_of(winners[3000:5000]),
        "fairness 5000-10000": fairness_of(winners[5000:], after),
    }
    if after > before:
        frames = frames_of(winners[5000:], after)
        figures["new/old 5000-10000"] = frames[before:].mean() / max(1, frames[:before].mean())
    return figures


def _long(given: Layer, age: int) -> Figures:
    winners = winners_of(given | {"nodes": 10, "slots": 500_000})
    blocks = winners.reshape(-1, 20_000)
    return {
        "throughput, first 100,000": throughput_of(winners[:100_000]),
        "throughput, last 100,000": throughput_of(winners[-100_000:]),
        "least throughput in 20,000": min(map(throughput_of, blocks)),
        "least fairness in 20,000": min(fairness_of(block, 10) for block in blocks),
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


CASES: Cases = {
    "grow": partial(_change, 20, 30),
    "shrink": partial(_change, 30, 20),
    "surge": partial(_change, 5, 50),
    "long": _long,
    "onnx": _onnx,
}


if __name__ == "__main__":
    print_cases("adaptive", __doc__, CASES, age=30_000, seeds=[101, 102, 103])
