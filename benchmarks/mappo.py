"""Train TorchRL's MAPPO, and measure it beside the presets. See docs/pettingzoo.md."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runs.plan import plan_run
from kiss_lab.summary import Summary

try:
    import torch

    from benchmarks.mappo_learner import BATCH, play, train
except ModuleNotFoundError as error:
    raise SystemExit(
        f"this example needs {error.name}: in a checkout, pip install -c constraints.txt '.[mappo]'"
    ) from None

# For each preset whose observation and reward MAPPO is given, the slots that it trains for.
TRAINING_SLOTS = {"paper": 16_000, "adaptive": 6000, "schedule": 8000}
BASELINES = ("adaptive", "schedule")
METRICS = ("throughput", "fairness", "fairness_short")
HEADINGS = ("nodes", *METRICS, "slots to converge", "run CPU s", "train slots", "train CPU s")


def compare(nodes: int, slots: int, training: dict[str, int], seed: int) -> Iterator[str]:
    """A line of the table for each learner."""
    for preset in BASELINES:
        start = time.process_time()
        summary = simulate({"preset": preset, "nodes": nodes, "slots": slots, "seed": seed})
        yield _line(preset, *_figures(summary), f"{time.process_time() - start:.1f}", "-", "-")
    for preset, training_slots in training.items():
        settings = {"preset": preset, "nodes": nodes, "slots": slots}
        start = time.process_time()
        actor = train(settings, training_slots, seed)
        trained = time.process_time()
        with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
            summary = play(actor, settings, seed, Path(scratch))
        costs = f"{time.process_time() - trained:.1f}", training_slots, f"{trained - start:.1f}"
        yield _line(f"MAPPO on {preset}", *_figures(summary), *costs)


def _figures(summary: Summary) -> list[object]:
    rates = ("-" if summary[name] is None else f"{summary[name]:.3f}" for name in METRICS)
    settled = summary["slots_to_converge"]
    return [summary["nodes"], *rates, "-" if settled is None else settled]


def _line(learner: str, *cells: object) -> str:
    columns = zip(cells, HEADINGS, strict=True)
    return f"{learner:18}" + "".join(f"{cell:>{len(heading) + 2}}" for cell, heading in columns)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mappo", description=__doc__)
    parser.add_argument("--nodes", nargs="+", type=int, default=[5, 15], help="default: 5 15")
    parser.add_argument("--slots", type=int, default=10_000, help="of each measured run")
    usual = ", ".join(f"{slots} on {preset}" for preset, slots in TRAINING_SLOTS.items())
    parser.add_argument(
        "--training-slots", type=int, help=f"a multiple of {BATCH}; default: {usual}"
    )
    parser.add_argument("--seed", type=int, default=2, help="the settings were chosen on seed 1")
    arguments = parser.parse_args(argv)
    training = TRAINING_SLOTS
    if arguments.training_slots is not None:
        if arguments.training_slots <= 0 or arguments.training_slots % BATCH:
            parser.error(f"--training-slots must be a positive multiple of {BATCH}")
        training = dict.fromkeys(training, arguments.training_slots)
    try:
        for nodes in arguments.nodes:
            plan_run({"nodes": nodes, "slots": arguments.slots, "seed": arguments.seed})
    except InputError as error:
        parser.error(str(error))

    torch.set_num_threads(1)
    print(_line("learner", *HEADINGS))
    for nodes in arguments.nodes:
        for line in compare(nodes, arguments.slots, training, arguments.seed):
            print(line, flush=True)


if __name__ == "__main__":
    main()
