"""A node of today, a node of an earlier release, and applications of that release on both."""

import sys

import pytest

from node_agent.application import connect
from node_agent.application.seal import Seal
from tests.compatibility.releases import only, since
from tests.node_agent.application.links import Bench
from tests.processes import PATIENCE_S

ECHO = """
import sys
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
