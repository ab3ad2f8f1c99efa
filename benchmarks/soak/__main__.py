"""Soak ten real-time `schedule` daemons in faults, while applications send numbered frames.

Needs root, iproute2 and nftables. It prints its result as JSON, and exits with code 1 if a frame
arrived twice or had no notice, if memory grew, or if the network did not recover from a fault.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.soak.application import Application
from benchmarks.soak.faults import Fault, causing, draw_faults
from benchmarks.soak.network import EMULATOR, NODES, WITH_APPLICATION, Network, enter_own_namespace
from benchmarks.soak.watch import Watch
from kiss_lab.runners.processes import supervised

SETTLING_S = 120
FAULT_EVERY_S = 90
DRAINING_S = 60
RECOVERED_THROUGHPUT = 0.9  # of that before the first fault
RECOVERED_SHARE = 0.5  # of an equal share, for every node
MOST_GROWTH_MB = 5

Result = dict[str, Any]


def soak(network: Network, minutes: float, seed: int) -> Result:
    began, watch = time.monotonic(), Watch(network)
    end = began + 60 * minutes
    for name in EMULATOR, *NODES:
        network.start(name)
    applications = [Application(network.socket_of(node)) for node in WITH_APPLICATION]
    for application in applications:
        application.start()

    settled = [window.throughput for window in watch.windows_until(began + SETTLING_S)]
    if not settled:
        raise SystemExit(f"the network did not form within {SETTLING_S} s")
    usual = statistics.median(settled[-20:])
    faults = draw_faults(int((60 * minutes - SETTLING_S) // FAULT_EVERY_S), seed)
    recoveries = []
    for number, fault in enumerate(faults, 1):
        until = end if number == len(faults) else began + SETTLING_S + number * FAULT_EVERY_S
        recoveries.append(ride_out(fault, network, watch, usual, until))
        print(json.dumps(recoveries[-1]), file=sys.stderr, flush=True)

    frames = drain(applications, watch)
    return {
        "throughput_before_faults": round(usual, 3),
        "faults": recoveries,
        "frames": frames,
        "memory": [
            dict(zip(("daemon", "life_s", "halfway_mb", "end_mb"), row, strict=True))
            for row in watch.memory(least_life_s=60 * minutes / 4)
        ],
        "between_faults": dict(watch.totals),
        "cores_used": round(watch.cpu_s / (time.monotonic() - began), 2),
        "load_average": round(os.getloadavg()[2], 1),
    }


def ride_out(fault: Fault, network: Network, watch: Watch, usual: float, until: float) -> Result:
    """Recovery is counted from the fault's end to the end of the first good window."""
    with causing(fault, network):
        watch.wait(fault.seconds)
    healed = time.monotonic()
    found: Result = fault._asdict() | {"throughput_back_s": None, "shares_back_s": None}
    for window in watch.windows_until(until):
        if window.throughput >= RECOVERED_THROUGHPUT * usual:
            seconds = round(time.monotonic() - healed)
            found["throughput_back_s"] = found["throughput_back_s"] or seconds
            if window.least_share >= RECOVERED_SHARE:
                found["shares_back_s"] = found["shares_back_s"] or seconds
        found["last_throughput"] = round(window.throughput, 3)
    return found


def drain(applications: list[Application], watch: Watch) -> Result:
    for application in applications:
        application.sending = False
    for _ in range(DRAINING_S):
        watch.wait(1)
        if not any(application.awaited for application in applications):
            break
    for application in applications:
        if not application.is_alive():
            raise SystemExit("an application failed")
        application.listening = False
        application.join()
    arrivals = [count for application in applications for count in application.heard.values()]
    return {
        "sent": sum(application.sent for application in applications),
        "notices": sum((application.fates for application in applications), Counter()),
        "without_notice": sum(len(application.awaited) for application in applications),
        "stray_notices": sum(application.stray_notices for application in applications),
        "arrivals": sum(arrivals),
        "arrived_twice": sum(count > 1 for count in arrivals),
    }


def failures(result: Result) -> list[str]:
    frames = result["frames"]
    found = [name for name in ("arrived_twice", "without_notice", "stray_notices") if frames[name]]
    if not frames["arrivals"]:
        found.append("no frame arrived")
    for daemon in result["memory"]:
        if daemon["end_mb"] - daemon["halfway_mb"] > MOST_GROWTH_MB:
            found.append(f"the memory of {daemon['daemon']} grew")
    for number, fault in enumerate(result["faults"], 1):
        if fault["shares_back_s"] is None:
            found.append(f"no recovery from fault {number}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--slot-ms", type=float, default=20)
    parser.add_argument("--out", type=Path, help="keep the logs and traces in this new folder")
    options = parser.parse_args()
    if not 60 * options.minutes >= SETTLING_S + FAULT_EVERY_S:
        parser.error(f"one fault needs {(SETTLING_S + FAULT_EVERY_S) / 60:g} minutes")
    if options.out is not None and options.out.exists():
        parser.error(f"{options.out} exists")
    enter_own_namespace()
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch, supervised() as children:
        folder = options.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        network = Network(folder, children, options.seed, options.slot_ms)
        result = soak(network, options.minutes, options.seed)
    result["failures"] = failures(result)
    print(json.dumps(result, indent=2))
    sys.exit(bool(result["failures"]))


if __name__ == "__main__":
    main()
