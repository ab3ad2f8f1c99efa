"""The socket and the TNC over interleaved slots, with all that an agent can keep."""

import random
import signal
import socket
from contextlib import ExitStack

import pytest

from node_agent.application.tnc.framing import Command, encode
from tests.processes import PATIENCE_S, free_port
from tests.wireshark import ax25, needs_tshark, tshark


@pytest.mark.slow
@needs_tshark
def test_a_file_and_packet_radio_cross_contended_lanes(kiss, site, start, socket_dir, tmp_path):
    data = random.Random(1).randbytes(20_000)
    (tmp_path / "in.bin").write_bytes(data)
    assert kiss("keygen", "link").code == 0
    ports, agents = {1: free_port(), 2: free_port()}, []
    for node, port in ports.items():
        site.bridge(node)
        flags = [f"--app=ipc://{socket_dir}/app{node}", f"--tnc={port}", f"--pcap={node}.pcapng"]
        flags += ["--link-key=keys/link.key_secret", f"--state-dir=state{node}", "--seed=1"]
        flags += ["--policy=p-aloha", "--set=p_aloha.p=0.4", "--set=mac.max_retries=100"]
        agents.append(site.agent(node, *flags, "--set=mac.empty_transmissions=false"))
    site.air(2, "--timeout", PATIENCE_S, "--lost-tail=18")
    site.access_point("--set=bridge.interleave=true", "--set=bridge.format=coded")
    for agent in agents:
        agent.wait_for("following the lanes")

    packets = [ax25("N0CALL", "APRS", b"%d " % n * 100) for n in range(20)]
    stream = b"".join(encode(Command.DATA, packet) for packet in packets)
    with ExitStack() as stack:
        clients = []
        for agent, port in zip(agents, ports.values(), strict=True):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S))
            clients.append(stack.enter_context(client.makefile("rwb")))
            agent.wait_for("TNC client connected")
        for client in clients:
            client.write(stream)
            client.flush()
        assert [client.read(len(stream)) for client in clients] == [stream, stream]
    receiver = start("receive", "out.bin", f"--app=ipc://{socket_dir}/app2")
    sender = start("send", "in.bin", f"--app=ipc://{socket_dir}/app1", "--to=2")
    assert (sender.wait(), receiver.wait()) == (0, 0), sender.stderr + receiver.stderr
    assert (tmp_path / "out.bin").read_bytes() == data

    for agent in agents:
        agent.signal(signal.SIGTERM)
    assert [agent.wait() for agent in agents] == [0, 0]
    assert len(list(tmp_path.glob("state1/lane-*/*.safetensors"))) == 6
    protocols = [name for (name,) in tshark(tmp_path / "2.pcapng", "frame.protocols")]
    assert sum("ax25" in name for name in protocols) == 2 * len(packets)
