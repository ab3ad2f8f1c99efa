"""Goodput through GNU Radio in real time, with and without interleaved slots, and its CPU cost.

Four nodes run the `schedule` preset. See docs/radio.md. It takes about six
minutes, and the machine must be idle.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from statistics import mean
from typing import Any, Literal, NamedTuple

import psutil

from kiss_lab.runners.processes import KISS
from radio_bridge.iq.layout import choose_layout
from radio_bridge.settings import BridgeSettings

NODES = 4


class Column(NamedTuple):
    title: str
    format: Literal["dqpsk", "coded"]
    interleave: bool
    latency_ms: float = 0  # added by the simulated air, and to the turnaround


COLUMNS = {
    "plain": Column("One lane, `dqpsk`", "dqpsk", interleave=False),
    "interleaved": Column("Interleaved, `coded`", "coded", interleave=True),
    "delayed": Column("The same, with 10 ms more latency", "coded", interleave=True, latency_ms=10),
}
# By a word of the command line, the first that fits.
ROLES = {
    "--access-point": "The access point",
    "bridge": "A bridge",
    "agent": "An agent",
    "--tx": "The simulated air",
}
_STARTING_S = 6
_SHORTEST_RUN_S = 10

Cells = dict[str, str]  # of one column, by the name of the row


def cpu_per_second(run: "subprocess.Popen[bytes]") -> Cells:
    """The mean for each kind of process, from when the network has started until it ends."""
    readings: dict[tuple[str, int], list[tuple[float, float]]] = defaultdict(list)
    children: list[psutil.Process] = []
    while run.poll() is None and len(children) < 2 * NODES + 2:
        time.sleep(0.5)
        children = psutil.Process(run.pid).children()
    time.sleep(_STARTING_S)
    while run.poll() is None:
        for child in children:
            with suppress(psutil.Error, StopIteration):
                role = next(role for word, role in ROLES.items() if word in child.cmdline())
                readings[role, child.pid].append((time.monotonic(), sum(child.cpu_times()[:2])))
        time.sleep(2)
    shares = defaultdict(list)
    for (role, _), taken in readings.items():
        (began, first), (ended, last) = taken[0], taken[-2]  # the very last may be of its ending
        shares[role].append((last - first) / (ended - began))
    means = {role: f"{mean(values):.2f} s" for role, values in sorted(shares.items())}
    return means | {"All ten": f"{sum(map(sum, shares.values())):.2f} s"}


def run_radio(flags: list[str]) -> tuple[dict[str, Any], Cells]:
    """The run's summary, and its processes' CPU time."""
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch, tempfile.TemporaryFile() as out:
        command = [*KISS, "radio", "--real-time", "--preset=schedule", "--json", *flags]
        with subprocess.Popen([*command, f"--out={scratch}/run"], stdout=out) as run:
            cpu = cpu_per_second(run)
        if run.returncode:
            raise SystemExit(run.returncode)
        out.seek(0)
        return json.load(out), cpu


def measure(column: Column, options: argparse.Namespace) -> tuple[Cells, Cells]:
    bridge = BridgeSettings(
        format=column.format,
        interleave=column.interleave,
        turnaround_ms=options.turnaround_ms + column.latency_ms,
    )
    layout = choose_layout(bridge, options.sample_rate, lockstep=False)
    slots = options.slots * layout.lanes
    given = bridge.model_dump(exclude_unset=True)
    flags = [f"--set=bridge.{key}={json.dumps(value)}" for key, value in given.items()]
    flags += [f"--nodes={NODES}", f"--slots={slots}", f"--seed={options.seed}"]
    flags += [f"--latency-ms={column.latency_ms}", f"--sample-rate={options.sample_rate}"]
    summary, cpu = run_radio(flags)
    for warning in summary["warnings"]:
        print(f"{column.title}: {warning}", file=sys.stderr)

    throughput, slots_per_s = summary["throughput"], options.sample_rate / layout.pitch
    frame_share = layout.burst_format.burst_samples(bridge.frame_bytes) / layout.pitch
    missed, present = (
        sum(node[name] for node in summary["per_node"]) for name in ("missed", "slots_present")
    )
    figures = {
        "Lanes": str(layout.lanes),
        "Turnaround": f"{layout.turnaround / options.sample_rate * 1000:.1f} ms",
        "Slots a second": f"{slots_per_s:.0f}",
        "Share of the air that is for frames": f"{frame_share:.1%}",
        "Share of the air that delivered one": f"{frame_share * throughput:.1%}",
        "Throughput": f"{throughput:.3f}",
        "Fairness": f"{summary['fairness']:.3f}",
        "**Goodput**": f"**{throughput * 8 * bridge.frame_bytes * slots_per_s / 1000:.0f} kbit/s**",
        "Slots missed, in the second half": f"{missed / present:.2%}",
        "Slots missed, in the whole run": f"{summary['missed_slots'] / (NODES * slots):.2%}",
    }
    return figures, cpu


def print_table(corner: str, columns: dict[str, Cells]) -> None:
    print("| " + " | ".join([corner, *columns]) + " |")
    print("|---" + "|---:" * len(columns) + "|")
    for row in next(iter(columns.values())):
        print("| " + " | ".join([row, *(cells[row] for cells in columns.values())]) + " |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.airtime", description=__doc__)
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    parser.add_argument("--slots", type=int, default=3000, help="of each lane")
    parser.add_argument("--turnaround-ms", type=float, default=10)
    parser.add_argument("--sample-rate", type=float, default=1e6)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.slots * 2 * options.turnaround_ms / 1000 < _SHORTEST_RUN_S:
        parser.error(f"raise --slots, as a run must last {_SHORTEST_RUN_S} s to show its CPU time")
    figures, cpu = {}, {}
    for column in (COLUMNS[name] for name in options.columns):
        figures[column.title], cpu[column.title] = measure(column, options)
    print_table("", figures)
    print_table("Process", cpu)


if __name__ == "__main__":
    main()
