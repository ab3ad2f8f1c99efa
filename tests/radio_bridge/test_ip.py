"""IP through radio bridges and simulated air, where a frame has 256 bytes."""

import hashlib
import random

import pytest

from testbed.network import network, what_is_missing

ACCESS_POINT = "--access-point --with-node --set=bridge.interleave=true --set=bridge.format=coded"


@pytest.mark.slow
@pytest.mark.parametrize("two_radios", [False, True])
def test_a_long_ping_and_a_file_cross_the_air(site, two_radios):
    """With two radios, as in docs/radio.md: one is also the access point, and there are lanes."""
    if missing := what_is_missing():
        pytest.skip(missing)
    with network("ab") as net:
        for port, host in enumerate(net.hosts, 1):
            bridge = site.bridge(port, *(ACCESS_POINT.split() if two_radios and port == 1 else ()))
            node = "--policy=eb-aloha", "--set=mac.empty_transmissions=false"
            net.start_agent(host, *node, f"--connect={site.node_endpoint(port)}")
            bridge.wait_for("node joined")
            host.add_addresses()
        site.air(2, "--lost-tail=18")
        if not two_radios:
            site.access_point()
        a, b = net.hosts
        assert "1408 bytes from" in a.run("ping", "-c", 1, "-i", 5, "-w", 120, "-s", 1400, b.ipv6)
        content = random.Random(1).randbytes(10_000)
        (net.folder / "file").write_bytes(content)
        assert net.send_file(net.folder / "file", a, b) == hashlib.sha256(content).hexdigest()
