"""Goodput through GNU Radio in real time, with and without interleaved slots, and its CPU cost.

Four nodes run the `schedule` preset. Prints the tables of docs/lanes.md. Keep the machine idle.
"""

import argparse
import json
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from statistics import mean
from typing import Any

import psutil

from kiss_lab.runners.processes import KISS
from radio_bridge.iq.layout import choose_layout
from radio_bridge.settings import BridgeSettings

NODES = 4
RATE = 1e6
LAYOUTS: dict[str, dict[str, Any]] = {
    "plain": {"format": "dqpsk", "interleave": False},
    "interleaved": {"format": "coded", "interleave": True},
    "interleaved-dqpsk": {"format": "dqpsk", "interleave": True},
}
# By a word of the command line, the first that fits.
ROLES = {
    "--access-point": "access point",
    "bridge": "bridge",
    "agent": "agent",
    "--tx": "simulated air",
}
_STARTING_S = 5


def cpu_per_second(run: "subprocess.Popen[bytes]") -> dict[str, float]:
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
    return {role: round(mean(values), 3) for role, values in shares.items()}


def measure(name: str, options: argparse.Namespace) -> dict[str, Any]:
    bridge = LAYOUTS[name] | {"turnaround_ms": options.turnaround_ms}
    settings = BridgeSettings(**bridge)
    layout = choose_layout(settings, RATE, lockstep=False)
    slots = options.slots * layout.lanes
    flags = [f"--set=bridge.{key}={json.dumps(value)}" for key, value in bridge.items()]
    flags += [f"--nodes={NODES}", f"--slots={slots}", f"--seed={options.seed}"]
    if options.latency_ms:
        flags.append(f"--latency-ms={options.latency_ms}")
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch, tempfile.TemporaryFile() as out:
        command = [*KISS, "radio", "--real-time", "--preset=schedule", "--json", *flags]
        with subprocess.Popen([*command, f"--out={scratch}/run"], stdout=out) as run:
            cpu = cpu_per_second(run)
        if run.returncode:
            raise SystemExit(run.returncode)
        out.seek(0)
        summary = json.load(out)
    slots_per_s = RATE / layout.pitch
    frame_share = layout.burst_format.burst_samples(settings.frame_bytes) / layout.pitch
    return {
        "layout": name,
        "lanes": layout.lanes,
        "turnaround_ms": layout.turnaround / RATE * 1000,
        "slots_per_s": round(slots_per_s, 1),
        "frame_share": round(frame_share, 3),
        "delivered_share": round(frame_share * summary["throughput"], 3),
        "missed": round(summary["missed_slots"] / (NODES * slots), 4),
        "lost_beacons": round(summary["lost_beacons"] / (NODES * slots), 4),
        "throughput": round(summary["throughput"], 3),
        "fairness": round(summary["fairness"], 3),
        "goodput_bit_s": round(summary["throughput"] * 8 * settings.frame_bytes * slots_per_s),
        "cpu_s_per_s": cpu,
        "warnings": summary["warnings"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=["plain", "interleaved"])
    parser.add_argument("--slots", type=int, default=3000, help="of each lane")
    parser.add_argument("--turnaround-ms", type=float, default=10)
    parser.add_argument("--latency-ms", type=float, default=0, help="added by the simulated air")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in options.layouts:
        print(json.dumps(measure(name, options)), flush=True)


if __name__ == "__main__":
    main()
