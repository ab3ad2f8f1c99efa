"""TCP and ping over three agents in real time. Needs root and iperf3.

For each contender, c pings b on an idle network. Then a sends to b with iperf3 while c pings b
again. The first seconds of the transfer, in which TCP and the nodes adapt, are left out.
"""

import json
import re
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.rows import Row
from testbed.network import PATIENCE_S, Host, network, what_is_missing

CONTENDERS = {
    "robust": "--preset=robust",
    "schedule": "--preset=schedule",
    "adaptive": "--preset=adaptive",
    "eb-aloha": "--policy=eb-aloha",
}
SLOT_MS = 5
FRAME_BYTES = 1500
RAW_BITS_PER_S = 8 * FRAME_BYTES * 1000 / SLOT_MS
PINGS_PER_S = 5
IDLE_S, WARM_UP_S, LOAD_S = 6, 5, 25
_IPERF_PORT = 5201


class Pings(NamedTuple):
    median_ms: float
    worst_ms: float
    lost_percent: float


def ping(host: Host, address: str, seconds: int) -> Pings:
    count = seconds * PINGS_PER_S
    output = host.run("ping", "-n", "-c", count, "-i", 1 / PINGS_PER_S, address)
    times = [float(ms) for ms in re.findall(r"time=([\d.]+) ms", output)]
    return Pings(statistics.median(times), max(times), 100 * (1 - len(times) / count))


def trial(name: str) -> list[Row]:
    with network() as net:
        a, b, c = net.hosts
        emulator = net.start_emulator(f"--slot-ms={SLOT_MS}")
        net.start_agents(
            CONTENDERS[name], "--seed=1", f"--set=application.frame_bytes={FRAME_BYTES}"
        )
        net.start(*b.inside("iperf3", "--server", "--one-off"))
        net.wait_until(lambda: b.is_listening(_IPERF_PORT), "iperf3")
        idle = ping(c, b.ipv4, IDLE_S)
        flags = "--json", "--congestion=cubic", f"--omit={WARM_UP_S}", f"--time={LOAD_S}"
        client = net.start(*a.inside("iperf3", "--client", b.ipv4, *flags))
        time.sleep(WARM_UP_S)
        loaded = ping(c, b.ipv4, LOAD_S)
        client.wait(PATIENCE_S)
        received = json.loads(net.output(client))["end"]["sum_received"]["bits_per_second"]
        emulator.terminate()
        emulator.wait(PATIENCE_S)
        summary = json.loads((net.folder / "run/summary.json").read_text())
    missed = summary["missed_slots"] / (len(net.hosts) * summary["slots"])
    return [
        Row(f"{name}: TCP", received / 1000, "kbit/s", "raw rate", RAW_BITS_PER_S / 1000),
        Row(f"{name}: median round trip, idle", idle.median_ms, "ms"),
        Row(f"{name}: median round trip, under load", loaded.median_ms, "ms"),
        Row(f"{name}: worst round trip, under load", loaded.worst_ms, "ms"),
        Row(f"{name}: pings lost, under load", loaded.lost_percent, "%"),
        Row(f"{name}: slots missed", 100 * missed, "%"),
    ]


def measure(_scratch: Path) -> list[Row]:
    if missing := what_is_missing("iperf3"):
        print(f"ip is left out: {missing}", file=sys.stderr)
        return []
    return [row for name in CONTENDERS for row in trial(name)]
