"""Reticulum's own file copier, between two nodes' TNCs."""

import random
import re
import sys
from pathlib import Path

import pytest

from tests.processes import free_port, wait_until

RNCP = Path(sys.executable).with_name("rncp")
# With no other interface and no shared instance, Reticulum talks only to its node.
CONFIG = """
[reticulum]
  share_instance = No

[interfaces]
  [[kiss-mac]]
    type = TCPClientInterface
    enabled = yes
    kiss_framing = True
    target_host = 127.0.0.1
    target_port = {port}
    {mtu}
"""
FILE = random.Random(1).randbytes(20_000)

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not RNCP.exists(), reason="needs rns")]


@pytest.fixture
def copy(start, endpoint, tmp_path):
    """Starts to copy a file from node a to node b, and gives a's agent and the copier."""

    def rncp(name, *arguments):
        env = {"HOME": str(tmp_path), "PYTHONUNBUFFERED": "1"}
        return start(f"--config={name}", *arguments, command=[RNCP], env=env)

    def start_copy(mtu):
        emulator = start("emulator", "--bind", endpoint, "--nodes=2", "--slot-ms=10")
        agents = {}
        for name in "ab":
            port = free_port()
            flags = f"--id={name}", f"--tnc={port}", "--preset=schedule", "--seed=1"
            agents[name] = start("agent", "--connect", endpoint, *flags)
            (tmp_path / name).mkdir()
            (tmp_path / name / "config").write_text(CONFIG.format(port=port, mtu=mtu))
        for agent in agents.values():
            agent.wait_for("agent started")
        emulator.wait_for("nodes joined")
        (tmp_path / "file").write_bytes(FILE)
        (tmp_path / "received").mkdir()
        identity = rncp("b", "--print-identity")
        assert identity.wait() == 0
        address = re.search(r"Listening on *: <(\w+)>", identity.stdout)[1]
        rncp("b", "--listen", "--no-auth", "--save=received", "-b", "2")
        wait_until(lambda: len(agents["b"].events("TNC client connected")) == 2, "the listener")
        return agents["a"], rncp("a", "--silent", "-w", "120", "file", address)

    return start_copy


def test_a_file_crosses_with_a_fixed_mtu(copy, tmp_path):
    agent, sender = copy("fixed_mtu = 500")
    assert sender.wait() == 0, sender.stdout
    received = tmp_path / "received/file"
    wait_until(lambda: received.exists() and received.read_bytes() == FILE, "the file")
    assert "tnc_too_long" not in agent.stderr


def test_without_it_the_log_says_what_to_add(copy):
    agent, _ = copy("")

    def too_long():
        return [each for each in agent.events("packet dropped") if each["kind"] == "tnc_too_long"]

    assert "fixed_mtu = 500" in wait_until(too_long, "a frame that is too long")[0]["advice"]
