"""`--pcap` under real pings, between hosts in network namespaces."""

import signal

import pytest

from node_agent.traffic.arrivals_file import read_arrivals
from testbed.network import network, what_is_missing
from tests.processes import PATIENCE_S
from tests.wireshark import needs_tshark, tshark

MISSING = what_is_missing()
pytestmark = [needs_tshark, pytest.mark.skipif(bool(MISSING), reason=MISSING or "")]


def test_tshark_dissects_pings_that_were_split_over_frames(tmp_path):
    with network("ab") as made:
        a, b = made.hosts
        daemons = [made.start_emulator("--slot-ms=10", f"--pcap={tmp_path}/air")]
        for host in made.hosts:
            flags = "--policy=eb-aloha", "--seed=1", f"--pcap={tmp_path}/{host.name}"
            daemons.append(made.start_agent(host, *flags, "--set=application.frame_bytes=256"))
        for host, agent in zip(made.hosts, daemons[1:], strict=True):
            made.wait_for_log(agent, '"joined"')
            host.add_addresses()
        for address in (b.ipv4, b.ipv6):
            a.run("ping", "-c1", "-w60", "-s1000", address)
        for daemon in reversed(daemons):
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(PATIENCE_S) == 0

    fields = "ip.src", "ipv6.src", "icmp.checksum.status", "icmpv6.checksum.status"
    for name in ("a", "b", "air"):
        rows = tshark(tmp_path / name, "frame.interface_name", "frame.len", *fields)
        pings = {(sender, *rest) for sender, length, *rest in rows if int(length) > 1000}
        assert pings == {  # a status of 1 is a correct checksum
            *((host.name, host.ipv4, "", "1", "") for host in made.hosts),
            *((host.name, "", host.ipv6, "", "1") for host in made.hosts),
        }
        assert {sender for sender, *_ in rows} == {"a", "b"}
        arrivals = read_arrivals(tmp_path / name)
        assert min(len(arrivals.of("a")), len(arrivals.of("b"))) >= 10  # five frames a ping
