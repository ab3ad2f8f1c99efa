"""Throughput, fairness and their product on each plateau of the scenario `ramp`.

Each is a mean over windows of 1,000 slots, and then over the seeds. See docs/results.md.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from urllib.parse import quote

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.metrics import measure
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer, read_scenario, with_values
from kiss_lab.settings.scenario_files import find_scenario
from node_agent.settings.presets import PRESETS

WINDOW = 1000
# For each number of nodes, the slots from the end of one change to the start of the next.
PLATEAUS = {10: range(5000), 50: range(9000, 19_000), 30: range(21_000, 31_000)}

Windows = dict[int, tuple[float, float]]  # throughput and fairness, by the window's first slot


def settings_of(contender: str) -> Layer:
    name, *changes = contender.split(",")
    settings: Layer = {"preset" if name in PRESETS else "policy": name}
    for change in changes:
        key, _, value = change.partition("=")
        settings[key] = value
    return settings


def counted(plateau: range, last: int | None) -> range:
    """The first slot of each window that counts. By default, those in the second half."""
    starts = plateau[::WINDOW]
    return starts[-(last or len(starts) // 2) :]


def _run(contender: str, seed: int, out: Path) -> Windows:
    folder = out / quote(contender, safe=",=") / f"seed-{seed}"
    if not folder.exists():
        print(f"running {contender} with seed {seed}", file=sys.stderr)
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Only a finished run gets the folder's name.
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            simulate(settings_of(contender) | {"seed": seed}, Path(scratch, "run"), scenario="ramp")
            Path(scratch, "run").rename(folder)
    rows = measure(folder, WINDOW).series.to_pylist()
    return {row["slot"]: (row["throughput"], row["fairness"] or 0.0) for row in rows}


def _print_rows(contender: str, runs: list[Windows], last: int | None) -> None:
    for nodes, plateau in PLATEAUS.items():
        starts = counted(plateau, last)
        throughputs = [fmean(run[start][0] for start in starts) for run in runs]
        fairnesses = [fmean(run[start][1] for start in starts) for run in runs]
        products = [t * f for t, f in zip(throughputs, fairnesses, strict=True)]
        means = " | ".join(f"{fmean(each):.3f}" for each in (throughputs, fairnesses, products))
        by_seed = " ".join(f"{product:.3f}" for product in products)
        slots = f"{starts[0]:,} to {plateau[-1]:,}"
        print(f"| {contender} | {nodes} | {slots} | {means} | {by_seed} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ramp", description=__doc__)
    parser.add_argument(
        "contenders",
        nargs="*",
        default=["aloha-qt", "aloha-qtf"],
        metavar="NAME[,KEY=VALUE...]",
        help="a preset or a policy, with any changes to its settings",
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[701, 702, 703])
    parser.add_argument(
        "--last",
        type=int,
        choices=range(1, 11),
        metavar="N",
        help="count each plateau's last N windows, up to 10; default: those in its second half",
    )
    parser.add_argument("--out", type=Path, help="keep the runs here, and reuse any that are there")
    arguments = parser.parse_args()
    try:
        ramp = read_scenario(find_scenario("ramp"))
        for contender in arguments.contenders:  # find a mistake before the first long run
            plan_run(with_values(ramp, settings_of(contender)))
    except InputError as error:
        parser.error(str(error))

    print("| Contender | Nodes | Slots | Throughput | Fairness | Product | Product by seed |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
        out = arguments.out or Path(scratch)
        for contender in arguments.contenders:
            runs = [_run(contender, seed, out) for seed in arguments.seeds]
            _print_rows(contender, runs, arguments.last)


if __name__ == "__main__":
    main()
