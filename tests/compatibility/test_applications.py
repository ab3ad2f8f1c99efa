"""A node of today, a node of an earlier release, and applications of that release on both."""

import sys

import pytest

from kiss_lab.runners.processes import KISS
from node_agent.application import connect
from node_agent.application.seal import Seal
from testbed.network import DEVICE, network, what_is_missing
from tests.compatibility.releases import only, since
from tests.node_agent.application.links import Bench
from tests.processes import PATIENCE_S

ECHO = """
import sys
from kiss_lab.runners.processes import KISS
from node_agent.application import connect

with connect(sys.argv[1], patience=180) as node:
    print('{"event": "listening"}', file=sys.stderr, flush=True)
    sender, payload = node.receive(180)
    node.send(sender.encode() + b" said " + payload)
    print(node.notice(180).fate)
"""
HEAR = """
import sys
from node_agent.application.port import open_port
from node_agent.application.settings import ApplicationSettings

with open_port(ApplicationSettings(bind=sys.argv[1]), "old") as port:
    for frame in sys.argv[2:]:
        port.heard(bytes.fromhex(frame))
    print(dict(port._drops.counts))
"""


@pytest.mark.slow
@pytest.mark.parametrize("echo_on", ["old", "new"])
def test_an_old_application_exchanges_frames_between_releases(
    start, endpoint, old_release, echo_on
):
    exchange(start, endpoint, old_release, echo_on)


@pytest.mark.slow
@since("0.2.0")
def test_sealed_frames_pass_between_releases(kiss, start, endpoint, old_release):
    assert kiss("keygen", "link").code == 0
    key = "--link-key=keys/link.key_secret", "--set=application.clock_skew_s=0.1"
    exchange(start, endpoint, old_release, "old", *key)


@pytest.mark.slow
@only("0.2.0")
def test_ip_passes_once_between_releases_beside_a_relay_on_an_old_channel(old_release):
    if missing := what_is_missing():
        pytest.skip(missing)
    old_kiss = "env", f"PYTHONPATH={old_release['PYTHONPATH']}", *KISS
    node = "--policy=eb-aloha", "--set=mac.empty_transmissions=false"
    with network(["old", "new", "relay"]) as net:
        old, new, relay = net.hosts
        slots = "--nodes=3", "--slot-ms=10", "--set=emulator.timeout_s=600"
        net.start(
            *old_kiss, "emulator", f"--bind={net.endpoint}", f"--out={net.folder}/run", *slots
        )
        own = "--id=old", f"--connect={net.endpoint}", f"--tun={DEVICE}"
        agents = {
            old: net.start(*old.inside(*old_kiss, "agent", *own, *node)),
            new: net.start_agent(new, *node),
            relay: net.start_agent(relay, *node, "--relay"),
        }
        for host, agent in agents.items():
            net.wait_for_log(agent, '"joined"')
            host.add_addresses()
        for host, address in (old, new.ipv4), (new, old.ipv6):
            output = host.run("ping", "-n", "-c", 3, "-i", 0.5, "-w", 120, "-s", 600, address)
            assert "608 bytes from" in output
            assert "DUP" not in output
        assert "frame size chosen" not in net.output(agents[old])
        assert '"frame_bytes": 256' in net.output(agents[new])
        assert "_frame" not in net.output(agents[old])  # neither foreign nor malformed


def exchange(start, endpoint, old_release, echo_on, *flags):
    start("emulator", f"--bind={endpoint}", "--nodes=2", "--set=emulator.timeout_s=600")
    common = f"--connect={endpoint}", "--policy=eb-aloha", "--set=mac.empty_transmissions=false"
    for name, env in ("old", old_release), ("new", None):
        start("agent", f"--id={name}", f"--app={endpoint}-{name}", *common, *flags, env=env)
    echo = start("-c", ECHO, f"{endpoint}-{echo_on}", command=[sys.executable], env=old_release)
    echo.wait_for("listening")
    other = "new" if echo_on == "old" else "old"
    with connect(f"{endpoint}-{other}", patience=PATIENCE_S) as node:
        node.send(b"hello")
        assert node.receive(PATIENCE_S) == (echo_on, f"{other} said hello".encode())
    assert (echo.wait(), echo.stdout) == (0, "delivered\n")


@only("0.1.0")
def test_an_old_node_takes_none_of_the_new_frames_for_its_own(start, endpoint, old_release):
    senders = Bench("a"), Bench("a", make_seal=lambda drops: Seal(b"key", 1, drops))
    frames = [frame.hex() for sender in senders for frame in sender.send(b"\xb1" * 1000, b"short")]
    old = start("-c", HEAR, endpoint, *frames, command=[sys.executable], env=old_release)
    assert old.wait() == 0, old.stderr
    assert old.stdout.splitlines()[-1] == str({"foreign_frame": len(frames)})
