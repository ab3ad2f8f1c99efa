import http.client
import json
from contextlib import closing

import pytest

from tests.processes import free_port, wait_until


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--driver", "emulater"], "did you mean 'emulator'"),
        (["--driver", "no_such_module:Radio"], "cannot load driver"),
        (["--driver", "collections:Counter"], "lacks a member"),
        (["--driver", "emulator", "--set", "bridge.options.speed=1"], "do not fit"),
        (["--set", "bridge.options.speed=1"], "takes no bridge.options"),
        (["--access-point", "--driver", "emulator"], "uses the iq driver"),
        (["--access-point", "--set", "bridge.frame_bytes=2049"], "bridge.frame_bytes"),
        (["--with-node"], "needs --access-point"),
        (["--json"], "needs --check"),
        (["--check", "--driver", "emulator"], "uses the iq driver"),
        (["--access-point", "--set", "bridge.format=qam"], "bridge.format"),
        (["--tx", "nowhere"], "not an endpoint"),
        (["--rx", "nowhere"], "not an endpoint"),
        (["--tx", "tcp://0.0.0.0:5601"], "open to other hosts"),
    ],
)
def test_a_wrong_bridge_call_is_one_line(kiss, endpoint, arguments, cause):
    local = ["--bind", endpoint, "--rx", f"{endpoint}-rx", "--tx", f"{endpoint}-tx"]
    code, _, stderr = kiss("bridge", *local, *arguments)
    assert code == 2
    assert cause in stderr
    assert stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--set=bridge.frame_bytes=16"], "bridge.frame_bytes"),
        (["--access-point", "--set=bridge.timeout_s=5"], "bridge.timeout_s"),
        (["--access-point"], "--bind"),
    ],
)
def test_a_bridge_warns_of_what_its_role_does_not_use(start, endpoint, arguments, unused):
    local = ["--bind", endpoint, "--rx", f"{endpoint}-rx", "--tx", f"{endpoint}-tx"]
    bridge = start("bridge", *local, "--set=bridge.progress_s=0.1", *arguments)
    bridge.wait_for("progress")
    assert f"{unused} has no effect" in bridge.stderr


def test_radio_says_when_gnu_radio_is_missing(kiss, tmp_path):
    code, _, stderr = kiss("radio", "--python", "/bin/false")
    assert code == 2
    assert "can import gnuradio" in stderr
    assert not (tmp_path / "runs").exists()


@pytest.mark.usefixtures("gnuradio")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--nodes", 33], "at most 32"),
        (["--snr-db", "nan"], "--snr-db"),
        (["--set", "emulator.slot_ms=5"], "the emulator's"),
        (["--set", "mac.nothing=1"], "unknown setting"),
        (["--set", "bridge.options.speed=1"], "takes no bridge.options"),
        (["--set", "bridge.turnaround_ms=0.01"], "bridge.turnaround_ms"),
        (["--out", "/dev/null/run"], "/dev/null"),
    ],
)
def test_a_wrong_radio_call_starts_nothing(kiss, tmp_path, arguments, cause):
    code, _, stderr = kiss("radio", *arguments)
    assert code == 2
    assert cause in stderr
    assert not (tmp_path / "runs").exists()


def test_bridges_to_the_emulator_change_nothing_in_a_run(kiss, start, endpoint):
    emulator = start("emulator", "--bind", endpoint, "--nodes", 2, "--slots", 300, "--json")
    policy = ["--policy", "p-aloha", "--set", "p_aloha.p=0.4", "--seed", 5]
    policy += ["--set", "traffic.rate=0.4", "--set", "mac.max_retries=1"]
    others = []
    for name in "01":
        options = [f"--set=bridge.options.connect={endpoint}", f"--set=bridge.options.id={name}"]
        options.append("--set=bridge.timeout_s=180")
        others.append(start("bridge", "--bind", endpoint + name, "--driver", "emulator", *options))
        others.append(start("agent", "--connect", endpoint + name, "--id", name, *policy))
    assert [process.wait() for process in (emulator, *others)] == [0] * 5
    direct = kiss("run", "--in-process", "--nodes", 2, "--slots", 300, "--json", *policy)
    # The trace holds the frames offered and dropped, and each delivery's delay.
    assert json.loads(emulator.stdout)["trace_sha256"] == json.loads(direct.stdout)["trace_sha256"]


def test_a_bridge_with_keys_is_ready_once_slots_pass_for_its_node(kiss, start, endpoint):
    port, node_endpoint = free_port(), f"tcp://127.0.0.1:{free_port()}"
    assert kiss("keygen", "bridge").code == kiss("keygen", "a", "-o", "nodes").code == 0
    bridge_keys = ["--key", "keys/bridge.key_secret", "--allow", "nodes"]
    agent_keys = ["--key", "nodes/a.key_secret", "--server-key", "keys/bridge.key"]
    start("emulator", "--bind", endpoint, "--slot-ms", 50)
    radio = ["--driver", "emulator", f"--set=bridge.options.connect={endpoint}"]
    bridge = start("bridge", "--bind", node_endpoint, "--metrics", port, *radio, *bridge_keys)
    bridge.wait_for("listening")

    def get(path):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    wait_until(lambda: get("/healthz")[0] == 200, "health")
    assert get("/readyz")[0] == 503
    policy = ["--policy", "p-aloha", "--set", "p_aloha.p=0.5"]
    misnamed = start("agent", "--connect", node_endpoint, "--id", "b", *policy, *agent_keys)
    assert (misnamed.wait(), "its key belongs to another id" in misnamed.stderr) == (2, True)
    start("agent", "--connect", node_endpoint, "--id", "a", *policy, *agent_keys)
    wait_until(lambda: get("/readyz")[0] == 200, "readiness")
    assert 'kiss_bridge_slots_total{result="ack"}' in get("/metrics")[1]
