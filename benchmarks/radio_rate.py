"""Slot rates of 4 p-aloha nodes through GNU Radio. Prints docs/radio.md's table.

In lockstep the rate is what the machine manages. In real time the turnaround fixes it, and one that
is too short for the stream's latency shows as missed slots and lost throughput.
"""

import argparse
import json
import tempfile

from benchmarks.command import kiss


def print_row(clock: str, slots: int, *arguments: str) -> None:
    with tempfile.TemporaryDirectory(prefix="kiss-") as folder:
        flags = "--policy=p-aloha", "--seed=1", f"--slots={slots}", f"--out={folder}", "--json"
        summary = json.loads(kiss("radio", *flags, *arguments))
    missed, present = (
        sum(node[name] for node in summary["per_node"]) for name in ("missed", "slots_present")
    )
    figures = f"{summary['slots_per_s']:.0f} | {missed / present:.1%} | {summary['throughput']:.3f}"
    print(f"| {clock} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=2000)
    parser.add_argument("--turnaround-ms", type=float, nargs="*", default=[5, 10])
    options = parser.parse_args()
    print("| Clock | Slots/s | Missed | Throughput |\n|---|---:|---:|---:|")
    print_row("lockstep", options.slots)
    for turnaround in options.turnaround_ms:
        setting = f"--set=bridge.turnaround_ms={turnaround}"
        print_row(f"real time, {turnaround:g} ms turnaround", options.slots, "--real-time", setting)


if __name__ == "__main__":
    main()
