"""Metrics, health, `kiss status` and systemd's notifications."""

import signal
import socket
import time
from collections import Counter
from pathlib import Path

import pytest

from channel_emulator.trace import read_records
from kiss_base.errors import InputError
from kiss_base.monitoring import Health, MetricsAddress, monitored
from tests.processes import PATIENCE_S, free_port, wait_until


def test_metrics_and_status_agree_with_the_trace(net, http, kiss, tmp_path):
    ports = free_port(), free_port()
    watched = net.agent("a", f"--metrics={ports[1]}")
    watched.wait_for("serving metrics")
    wait_until(lambda: http.get(ports[1], "/healthz")[0] == 200, "the agent's health")
    assert http.get(ports[1], "/readyz") == (503, "waiting for the channel\n")
    patient = "--set=emulator.timeout_s=600"
    emulator = net.emulator("--nodes=2", "--out=run", f"--metrics={ports[0]}", patient)
    other = net.agent("b")
    net.runs_with("ab", slots=200)
    wait_until(lambda: [http.get(port, "/readyz")[0] for port in ports] == [200] * 2, "readiness")

    other.signal(signal.SIGSTOP)  # holds every figure still
    wait_until(lambda: net.status()["nodes"][1]["silent_s"] >= 2, "the silence to show")
    status, shown = net.status(), kiss("status", net.operator).stdout
    channel, node = map(http.metrics, ports)
    assert Path(net.operator.removeprefix("ipc://")).stat().st_mode & 0o777 == 0o600
    emulator.signal(signal.SIGTERM)
    assert emulator.wait() == 0

    records = list(read_records(tmp_path / "run"))
    delivered = Counter(name for record in records for name in record.delivered)
    assert status["slot"] == len(records)
    assert channel["kiss_emulator_slots_total success"] == delivered.total()
    assert channel["kiss_emulator_node_delivered_total a"] == delivered["a"]
    assert node["kiss_agent_slots_total ack"] == delivered["a"]
    assert not any(name.startswith("kiss_emulator") for name in node)
    window = records[-status["window"] :]
    share = sum("b" in record.delivered for record in window) / len(window)
    assert status["nodes"][1]["delivered"] == share
    (row,) = [line for line in shown.splitlines() if line.startswith("b ")]
    assert "silent" in row
    assert f"{share:.1%}" in row


def test_a_loop_that_stops_beating_turns_unhealthy(http):
    port = free_port()
    with monitored(MetricsAddress(str(port))) as monitor:
        assert http.get(port, "/healthz") == (503, "starting\n")
        monitor.beat(time.monotonic(), lambda: Health(True, "fine", []))
        assert http.get(port, "/healthz") == (200, "fine\n")
        monitor.latest = time.monotonic() - 31, monitor.latest[1]
        assert http.get(port, "/healthz")[0] == 503
        assert http.get(port, "/")[0] == 404
        with pytest.raises(InputError, match="in use"), monitored(MetricsAddress(str(port))):
            pass


@pytest.mark.parametrize("text", ["", "http://127.0.0.1:9", "0", "70000", "localhost"])
def test_a_wrong_metrics_address_is_refused(text):
    with pytest.raises(InputError, match="neither PORT"), monitored(MetricsAddress(text)):
        pass


def test_systemd_hears_of_the_start_and_the_stop(net, socket_dir):
    for name, daemon in ("emulator", net.emulator), ("agent", lambda **kw: net.agent("a", **kw)):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(str(socket_dir / name))
            systemd.settimeout(PATIENCE_S)
            process = daemon(env={"NOTIFY_SOCKET": str(socket_dir / name)})
            for _ in range(2):
                assert systemd.recv(999).startswith(b"READY=1\nWATCHDOG=1\nSTATUS=waiting for")
            process.signal(signal.SIGTERM)
            while systemd.recv(999) != b"STOPPING=1":
                pass
            assert process.wait() == 0
