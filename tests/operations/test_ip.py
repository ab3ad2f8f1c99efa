"""Real programs over agents in real time, each in a network namespace that the test makes.

A busy host misses slots, and so loses packets. These tests therefore ask that a packet gets
through, and leave how often and how fast to `benchmarks/ip.py`.
"""

import hashlib
import json
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kiss_base.keys import write_key_pair
from node_agent.application import connect
from testbed.network import DEVICE, network, what_is_missing
from tests.processes import KISS, PATIENCE_S, wait_until

pytestmark = pytest.mark.slow
SLOTS = "--slot-ms=10", "--set=emulator.timeout_s=600"
NODE = "--policy=eb-aloha", "--set=mac.empty_transmissions=false"
SCRAPE = """
from http.client import HTTPConnection
connection = HTTPConnection("127.0.0.1", 9100)
connection.request("GET", "/metrics")
print(connection.getresponse().read().decode())
"""
FORWARD = """
cd /proc/sys/net
echo 1 > ipv4/ip_forward
echo 1 > ipv6/conf/all/forwarding
"""
BEACON = """
import select, socket, time
tnc = socket.create_connection(("127.0.0.1", 8001))
while True:
    tnc.sendall(b"\\xc0\\x00beacon\\xc0")
    time.sleep(1)
    if select.select([tnc], [], [], 0)[0]:
        print(tnc.recv(99), flush=True)
"""


@pytest.fixture(scope="module", autouse=True)
def _needs_root():
    if missing := what_is_missing("iperf3", "setpriv"):
        pytest.skip(missing)


@pytest.fixture
def pair():
    with network("ab") as net:
        yield net


def ping(host, address, *flags):
    """With a deadline, ping goes on until it has an answer."""
    return host.run("ping", "-n", "-c", 1, "-w", 120, *flags, address)


def metric(host, name):
    lines = host.run(sys.executable, "-c", SCRAPE).splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


def packets_received(host):
    (device,) = json.loads(host.run("ip", "-json", "-stats", "link", "show", DEVICE))
    return device["stats64"]["rx"]["packets"]


def packets_forwarded(host):
    counters = json.loads(host.run("nstat", "-asz", "--json"))["kernel"]
    return counters["IpForwDatagrams"] + counters["Ip6OutForwDatagrams"]


def sends_a_file(net, size):
    content = random.Random(1).randbytes(size)
    (net.folder / "file").write_bytes(content)
    return net.send_file(net.folder / "file", *net.hosts[:2]) == hashlib.sha256(content).hexdigest()


@pytest.fixture(scope="class")
def net():
    with network() as net:
        for host in net.hosts:  # so that the hosts send nothing unasked
            host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/router_solicitations")
        net.start_emulator(*SLOTS)
        net.start_agents(*NODE, "--set=application.frame_bytes=1500", "--metrics=9100")
        yield net


class TestThreeHosts:
    @pytest.mark.parametrize("family", ["ipv4", "ipv6"])
    @pytest.mark.parametrize("size", [56, 1400])
    def test_ping(self, net, family, size):
        a, b, _ = net.hosts
        assert f"{size + 8} bytes from" in ping(a, getattr(b, family), "-M", "do", "-s", size)

    @pytest.mark.parametrize("address", ["10.73.0.255", "224.0.0.1", "ff02::1"])
    def test_broadcast_and_multicast_reach_both_others(self, net, address):
        a, *others = net.hosts
        for host in others:
            host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv4/icmp_echo_ignore_broadcasts")
        flags = ["-I", DEVICE, "-I", a.ipv6] if ":" in address else ["-b", "-I", DEVICE]
        pinger = net.start(*a.inside("ping", "-n", *flags, address))
        for host in others:
            net.wait_for_log(pinger, f"from {host.ipv6 if ':' in address else host.ipv4}")
        pinger.kill()

    def test_a_file_arrives_whole_and_the_third_host_is_spared_it(self, net):
        a, b, c = net.hosts
        ping(a, b.ipv4)
        before = packets_received(c)
        assert sends_a_file(net, 150_000)  # over a hundred packets
        assert packets_received(c) - before < 10

    def test_iperf3_runs_while_the_third_host_pings(self, net):
        a, b, c = net.hosts
        net.start(*b.inside("iperf3", "--server", "--one-off"))
        net.wait_until(lambda: b.is_listening(5201), "iperf3")
        before = packets_received(b)
        client = net.start(*a.inside("iperf3", "--client", b.ipv4, "--json", "--time=4"))
        net.wait_until(lambda: packets_received(b) > before + 30, "the transfer")
        assert "bytes from" in ping(c, a.ipv4)
        assert client.wait(PATIENCE_S) == 0
        assert json.loads(net.output(client))["end"]["sum_received"]["bytes"] > 0

    def test_a_flood_shows_in_the_metrics(self, net):
        a, b, _ = net.hosts
        a.succeeds("ping", "-c", 200, "-l", 200, "-w", 1, "-s", 1400, b.ipv4)
        dropped = 'kiss_link_dropped_total{kind="queue_full"}'
        net.wait_until(lambda: metric(a, dropped) > 0, "drops")
        assert metric(a, "kiss_link_ip_queue") <= 64


def test_hosts_that_forward_repeat_no_flood_and_one_is_a_gateway():
    with network("abcd") as net:
        a, b, c = routers = net.hosts[:3]
        behind = net.hosts[3]
        for host in routers:
            host.run("sh", "-c", FORWARD)
        net.start_emulator(*SLOTS, "--nodes=3")
        for agent, host in [(net.start_agent(host, *NODE), host) for host in routers]:
            net.wait_for_log(agent, '"joined"')
            assert '"frame_bytes": 1650' in net.output(agent)
            host.add_addresses()
        b.run("ip", "link", "add", "lan", "type", "veth", "peer", "lan", "netns", behind.namespace)
        for host, number in (b, 1), (behind, 2):
            host.run("ip", "address", "add", f"10.74.0.{number}/24", "dev", "lan")
            host.run("ip", "address", "add", f"fd74::{number}/64", "dev", "lan", "nodad")
            host.run("ip", "link", "set", "lan", "up")
        for subnet, gateway, back in (
            ("10.74.0.0/24", b.ipv4, "10.74.0.1"),
            ("fd74::/64", b.ipv6, "fd74::1"),
        ):
            behind.run("ip", "route", "add", "default", "via", back)
            for host in a, c:
                host.run("ip", "route", "add", subnet, "via", gateway)

        for absent in "10.73.0.99", "fd73::99":
            assert not a.succeeds("ping", "-c", 2, "-i", 0.2, "-W", 0.5, absent)
        for address in "10.74.0.2", "fd74::2":
            assert "bytes from" in ping(a, address)
        assert "bytes from" in ping(behind, a.ipv4)
        assert packets_forwarded(c) == 0 < packets_forwarded(b)


def test_the_device_and_the_agent_each_outlive_the_other(pair):
    a, b = pair.hosts
    write_key_pair(pair.folder, "link")
    flags = *NODE, f"--link-key={pair.folder}/link.key_secret"
    pair.start_emulator(*SLOTS)
    _, agent = pair.start_agents(*flags)
    ping(a, b.ipv4, "-s", 1400)

    b.run("ip", "link", "set", DEVICE, "down")
    pinger = pair.start(*a.inside("ping", b.ipv4))
    pair.wait_for_log(agent, "device_down")
    pinger.kill()
    b.run("ip", "link", "set", DEVICE, "up")
    ping(a, b.ipv4)

    b.run("ip", "link", "delete", DEVICE)
    pair.wait_for_log(agent, "TUN device back")
    b.add_addresses()
    ping(a, b.ipv4)

    agent.terminate()
    assert agent.wait(PATIENCE_S) == 0
    pair.start_agent(b, *flags)
    assert "bytes from" in ping(a, b.ipv6)


def test_an_agent_without_privilege_is_told_how_to_get_a_device_and_then_uses_it(pair):
    a, b = pair.hosts
    # It stays root, so that it can read this checkout, but it has none of root's capabilities.
    bare = b.inside("setpriv", "--bounding-set=-all", "--inh-caps=-all", *KISS, "agent")
    command = [*bare, "--id=b", f"--connect={pair.endpoint}", f"--tun={DEVICE}", *NODE]
    refused = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert refused.returncode == 2
    b.run(*refused.stderr.split("`")[1].removeprefix("sudo ").split())
    b.run("ip", "link", "set", DEVICE, "up")
    pair.start_emulator(*SLOTS)
    for host, agent in (a, pair.start_agent(a, *NODE)), (b, pair.start(*command)):
        pair.wait_for_log(agent, '"joined"')
        host.add_addresses()
    assert "bytes from" in ping(a, b.ipv4)


def test_one_agent_serves_all_three_ports(pair):
    a, b = pair.hosts
    pair.start_emulator(*SLOTS)
    for host in pair.hosts:
        pair.start_agent(host, *NODE, "--tnc=8001", f"--app={pair.endpoint}-{host.name}")
    with (
        connect(f"{pair.endpoint}-a", patience=PATIENCE_S) as sender,
        connect(f"{pair.endpoint}-b", patience=PATIENCE_S) as listener,
    ):
        for host in pair.hosts:
            host.add_addresses()
        pinger = pair.start(*a.inside("ping", "-s", 1400, b.ipv4))
        terminals = [pair.start(*host.inside(sys.executable, "-c", BEACON)) for host in pair.hosts]
        heard = wait_until(lambda: sender.send(b"hello") and listener.receive(1), "a frame")
    assert heard == ("a", b"hello")
    pair.wait_for_log(pinger, "1408 bytes from")
    pair.wait_for_log(terminals[1], "beacon")


def test_a_wrong_call_leaves_no_device(pair):
    host = pair.hosts[0]
    agent = pair.start_agent(host, "--app=nowhere")
    assert agent.wait(PATIENCE_S) == 2
    assert "TUN device open" in pair.output(agent)
    assert not host.succeeds("ip", "link", "show", DEVICE)


@pytest.mark.parametrize("interrupt", [False, True])
def test_the_demo_removes_all_that_it_made(start, interrupt):
    psutil = pytest.importorskip("psutil")
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    demo = start("-m", "deploy.demo.ip", command=[sys.executable], env=root)
    try:
        wait_until(
            lambda: "pings" in demo.stdout or demo.popen.poll() is not None, "the first ping"
        )
        children = psutil.Process(demo.pid).children()
        assert len(children) >= 4
        if interrupt:
            demo.signal(signal.SIGINT)
        assert demo.wait(500) == (130 if interrupt else 0), demo.stderr
    finally:
        demo.popen.terminate()  # or the fixture would kill it before it can clean up
        demo.wait()
    assert interrupt or "right SHA-256" in demo.stdout
    assert not any(child.is_running() for child in children)
    assert f"kiss-ip-{demo.pid}-" not in subprocess.check_output(["ip", "netns"], text=True)
