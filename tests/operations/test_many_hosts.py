"""Each daemon in a network namespace of its own, with keys, and a link that is cut and healed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kiss_lab import simulate
from tests.processes import KISS, wait_until

NODES = "012"
HUB_ADDRESS = "10.77.9.1"
SLOTS = 1500


class Hosts:
    """A hub that forwards nothing, and a host for each node on its own link, link0 and so on."""

    def __init__(self):
        self.made = []

    def build(self):
        self._add("hub")
        self.run("hub", f"ip address add {HUB_ADDRESS}/32 dev lo")
        self.run("hub", "tee /proc/sys/net/ipv4/ip_forward", "0")
        for node in NODES:
            peer = self._add(node)
            self.run("hub", f"ip link add link{node} type veth peer name eth0 netns {peer}")
            for host, link, end in ("hub", f"link{node}", 1), (node, "eth0", 2):
                self.run(host, f"ip address add 10.77.{node}.{end}/24 dev {link}")
                self.run(host, f"ip link set {link} up")
            self.run(node, f"ip route add default via 10.77.{node}.1")

    def _add(self, host):
        name = self.inside(host)[-1]
        done = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True)
        if done.returncode:
            pytest.skip(f"cannot make a network namespace: {done.stderr.strip()}")
        self.made.append(name)
        self.run(host, "ip link set lo up")
        return name

    def inside(self, host):
        return ["ip", "netns", "exec", f"kiss-{os.getpid()}-{host}"]

    def run(self, host, line, text=None):
        command = [*self.inside(host), *line.split()]
        return subprocess.check_output(command, input=text, text=True)

    def filter(self, rule):
        """Put one rule, or none, on what comes into the hub."""
        chain = f"chain input {{ type filter hook input priority 0\n{rule}\n}}"
        self.run("hub", "nft -f -", f"flush ruleset\ntable ip cut {{\n{chain}\n}}\n")

    def reaches(self, host, address):
        code = f"import socket; socket.create_connection(({address!r}, 7000), 1)"
        probe = [*self.inside(host), sys.executable, "-c", code]
        return subprocess.run(probe, capture_output=True).returncode == 0


@pytest.fixture
def hosts():
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    if not all(map(shutil.which, ("ip", "ss", "nft"))):
        pytest.skip("needs the iproute2 and nftables packages")
    hosts = Hosts()
    try:
        hosts.build()
        yield hosts
    finally:
        for name in hosts.made:
            subprocess.run(["ip", "netns", "delete", name], check=True)


@pytest.mark.slow
def test_hosts_that_cannot_reach_each_other_give_the_trace_of_one_process(hosts, start, kiss):
    listen = "import socket, time; s = socket.create_server(('', 7000)); time.sleep(600)"
    start("-c", listen, command=[*hosts.inside("1"), sys.executable])
    wait_until(lambda: hosts.reaches("hub", "10.77.1.2"), "the listener")
    assert not hosts.reaches("0", "10.77.1.2")

    assert kiss("keygen", "emulator", *NODES).code == 0
    Path("nodes").mkdir()
    for node in NODES:
        shutil.copy(f"keys/{node}.key", "nodes")
    hosts.filter("iifname link2 quota over 30 kbytes drop")  # cut, some hundred slots in

    def on(host, *arguments):
        return start(*arguments, command=[*hosts.inside(host), *KISS])

    address = f"tcp://{HUB_ADDRESS}:5555"
    unguarded = [
        on("hub", "emulator", f"--bind=tcp://{HUB_ADDRESS}:5556"),
        on("hub", "emulator", f"--metrics={HUB_ADDRESS}:9100"),
    ]
    run = f"--nodes={len(NODES)}", f"--slots={SLOTS}", "--set=emulator.timeout_s=600", "--json"
    keys = "--key=keys/emulator.key_secret", "--allow=nodes"
    emulator = on("hub", "emulator", f"--bind={address}", *keys, *run)
    common = f"--connect={address}", "--server-key=keys/emulator.key", "--preset=lite", "--seed=5"
    agents = [on(n, "agent", f"--id={n}", f"--key=keys/{n}.key_secret", *common) for n in NODES]
    for process in unguarded:
        assert (process.wait(), "open to other hosts" in process.stderr) == (2, True)

    agents[2].wait_for("waiting for feedback")
    hosts.filter("iifname link2 meta l4proto tcp reject with tcp reset")
    wait_until(lambda: not hosts.run("2", "ss -Ht state established"), "the connection to break")
    assert emulator.popen.poll() is None
    hosts.filter("")

    assert [process.wait() for process in (emulator, *agents)] == [0] * 4
    assert agents[2].events("rejoining")
    alone = simulate({"nodes": len(NODES), "slots": SLOTS, "seed": 5, "preset": "lite"})
    assert json.loads(emulator.stdout)["trace_sha256"] == alone["trace_sha256"]
