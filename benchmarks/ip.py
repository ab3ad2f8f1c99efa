"""TCP and ping over three agents in real time. Needs root and iperf3.

For each contender, c pings b on an idle network. Then a sends to b with iperf3 while c pings b
again. The first seconds of the transfer, in which TCP and the nodes adapt, are left out.

Then `robust` nodes, with frames of the size that they choose, meet loss, a wall, hosts that forward
and a call.
"""

import json
import re
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.rows import Row
from testbed import voice
from testbed.network import DEVICE, PATIENCE_S, Host, Network, Process, network, what_is_missing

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
LOSSY = "--set=channel.frame_loss=0.1"
WALL = '--set=channel.hidden=[["a"], ["b"]]', "--set=channel.access_point=c"
ABSENT_S, CALL_S, VOICE_LIMIT_MS = 15, 60, 150


class Pings(NamedTuple):
    median_ms: float
    worst_ms: float
    lost_percent: float
    twice: int


def ping(host: Host, address: str, seconds: int, size: int = 56) -> Pings:
    count = seconds * PINGS_PER_S
    # With a deadline, ping goes on until it has `count` answers, and so waits for slow ones.
    flags = "-n", "-c", count + PINGS_PER_S, "-i", 1 / PINGS_PER_S, "-w", 4 * seconds, "-s", size
    answers = re.findall(r"icmp_seq=(\d+) .*time=([\d.]+) ms", host.run("ping", *flags, address))
    counted = [(int(number), float(ms)) for number, ms in answers if int(number) <= count]
    times = list(dict(counted).values())
    lost = 100 * (1 - len(times) / count)
    return Pings(statistics.median(times), max(times), lost, len(counted) - len(times))


def start_transfer(net: Network, sender: Host, receiver: Host, seconds: int) -> Process:
    net.start(*receiver.inside("iperf3", "--server", "--one-off"))
    net.wait_until(lambda: receiver.is_listening(_IPERF_PORT), "iperf3")
    flags = "--json", "--congestion=cubic", f"--omit={WARM_UP_S}", f"--time={seconds}"
    return net.start(*sender.inside("iperf3", "--client", receiver.ipv4, *flags))


def kbit_per_s(net: Network, transfer: Process) -> float:
    transfer.wait(PATIENCE_S)
    return float(json.loads(net.output(transfer))["end"]["sum_received"]["bits_per_second"]) / 1000


def trial(name: str) -> list[Row]:
    with network() as net:
        a, b, c = net.hosts
        emulator = net.start_emulator(f"--slot-ms={SLOT_MS}")
        net.start_agents(
            CONTENDERS[name], "--seed=1", f"--set=application.frame_bytes={FRAME_BYTES}"
        )
        idle = ping(c, b.ipv4, IDLE_S)
        client = start_transfer(net, a, b, LOAD_S)
        time.sleep(WARM_UP_S)
        loaded = ping(c, b.ipv4, LOAD_S)
        received = kbit_per_s(net, client)
        emulator.terminate()
        emulator.wait(PATIENCE_S)
        summary = json.loads((net.folder / "run/summary.json").read_text())
    missed = summary["missed_slots"] / (len(net.hosts) * summary["slots"])
    return [
        Row(f"{name}: TCP", received, "kbit/s", "raw rate", RAW_BITS_PER_S / 1000),
        Row(f"{name}: median round trip, idle", idle.median_ms, "ms"),
        Row(f"{name}: median round trip, under load", loaded.median_ms, "ms"),
        Row(f"{name}: worst round trip, under load", loaded.worst_ms, "ms"),
        Row(f"{name}: pings lost, under load", loaded.lost_percent, "%"),
        Row(f"{name}: slots missed", 100 * missed, "%"),
    ]


@contextmanager
def robust_hosts(names: str, *channel: str, has_relay: bool = False) -> Iterator[Network]:
    with network(names) as net:
        net.start_emulator(f"--slot-ms={SLOT_MS}", "--seed=1", *channel)
        net.start_agents("--preset=robust", "--seed=1", relay=net.hosts[-1] if has_relay else None)
        yield net


def loss_and_a_wall() -> list[Row]:
    with robust_hosts("ab") as net:
        a, b = net.hosts
        clean = kbit_per_s(net, start_transfer(net, a, b, LOAD_S))
    rows = []
    for name, names, channel in ("lossy", "ab", [LOSSY]), ("through a relay", "abc", WALL):
        with robust_hosts(names, *channel, has_relay=channel is WALL) as net:
            a, b = net.hosts[:2]
            for size in 56, 1100:
                pings = ping(a, b.ipv4, LOAD_S, size)
                rows.append(Row(f"{name}: pings of {size} bytes lost", pings.lost_percent, "%"))
                rows.append(Row(f"{name}: pings of {size} bytes answered twice", pings.twice))
            rate = kbit_per_s(net, start_transfer(net, a, b, LOAD_S))
            rows.append(Row(f"{name}: TCP", rate, "kbit/s", "clean and direct", clean))
    return rows


def an_absent_address() -> list[Row]:
    def packets_sent() -> int:
        shown = (host.run("ip", "-json", "-stats", "link", "show", DEVICE) for host in net.hosts)
        return sum(json.loads(each)[0]["stats64"]["tx"]["packets"] for each in shown)

    with robust_hosts("abc") as net:
        for host in net.hosts:
            host.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        before = packets_sent()
        net.hosts[0].succeeds("ping", "-c", 1, "-W", ABSENT_S, "10.73.0.99")
        return [Row("forwarding hosts: packets after a ping to nobody", packets_sent() - before)]


def a_call() -> list[Row]:
    with robust_hosts("ab") as net:
        a, b = net.hosts
        transfer = start_transfer(net, a, b, CALL_S)
        ends = [
            net.start(*host.inside(sys.executable, voice.__file__, other.ipv4, CALL_S))
            for host, other in ((a, b), (b, a))
        ]
        for end in ends:
            end.wait(PATIENCE_S)
        timely = sum(ms <= VOICE_LIMIT_MS for end in ends for ms in json.loads(net.output(end)))
        sent = len(ends) * round(CALL_S / voice.PERIOD_S)
        return [
            Row(f"a call: packets within {VOICE_LIMIT_MS} ms", 100 * timely / sent, "%"),
            Row("a call: TCP beside it", kbit_per_s(net, transfer), "kbit/s"),
        ]


def measure(_scratch: Path) -> list[Row]:
    if missing := what_is_missing("iperf3"):
        print(f"ip is left out: {missing}", file=sys.stderr)
        return []
    rows = [row for name in CONTENDERS for row in trial(name)]
    return [*rows, *loss_and_a_wall(), *an_absent_address(), *a_call()]
