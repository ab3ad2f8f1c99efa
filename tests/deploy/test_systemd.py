"""docs/deployment.md, as printed, on hosts that run systemd."""

import json
import os
import re
from contextlib import contextmanager

import pytest

from kiss_base.errors import InputError
from radio_bridge.flowgraphs import SIMULATED_AIR, gnuradio_python
from tests.deploy import guests, sandbox, supplies
from tests.deploy.sandbox import wait_until

pytestmark = pytest.mark.timeout(1800, func_only=True)

NODES = "lab", "roof"
UNITS = {"hub": "kiss-emulator", "roof": "kiss-agent@roof", "lab": "kiss-agent@lab"}
UNIT_FOLDER = "/etc/systemd/system"


def step(words, node="roof"):
    printed = sandbox.step("deployment.md", words)
    return printed.replace("@roof", f"@{node}").replace("-roof", f"-{node}")


def status(hosts):
    return json.loads(hosts["hub"].run(step("bin/kiss status").strip() + " --json --timeout=120"))


def runs_with(hosts, nodes=NODES):
    """Wait until just these nodes are present, and each has had frames delivered."""

    def working():
        present = [node for node in status(hosts)["nodes"] if node["present"]]
        return [node["id"] for node in present] == list(nodes) and all(
            node["delivered"] and node["silent_s"] < 2 for node in present
        )

    wait_until(working, f"the nodes {nodes}")


@pytest.fixture(scope="module")
def network(sandbox, full_system, wheels, checkout):
    supplies.require("systemd-nspawn")
    disk = guests.make_disk(sandbox, full_system, wheels, checkout, step("-m venv"))
    with guests.booted(sandbox, disk) as hosts:
        hosts["hub"].run(step("name the key"))
        for node in NODES:
            hosts[node].run(step("name the key").replace("emulator", node))
        hosts["hub"].run(step("scp"))
        for node in NODES:
            hosts[node].run(step("CONNECT=", node))
        yield hosts


@pytest.fixture
def hosts(network):
    runs_with(network)
    yield network
    for name, unit in UNITS.items():
        print(f"{name}:\n{network[name].log(unit)[-1500:]}")  # pytest shows it after a failure


@contextmanager
def drop_in(host, unit, lines):
    path = f"{UNIT_FOLDER}/{unit}.service.d/test.conf"
    restart = f"systemctl daemon-reload; systemctl restart {unit}"
    host.run(f"install -D /dev/stdin {path} <<< '[Service]\n{lines}'; {restart}")
    try:
        yield
    finally:
        host.run(f"rm {path}; {restart}")


def remove_drop_ins(hosts, names):
    for name in names:
        hosts[name].run(f"rm -rf {UNIT_FOLDER}/kiss-*.d /etc/kiss/agent-{name}.env")
        hosts[name].run(f"systemctl daemon-reload; systemctl restart {UNITS[name]}")


def process_status(host, unit):
    lines = host.run(f"cat /proc/{host.show(unit, 'MainPID')}/status").splitlines()
    return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}


def has_no_privilege(host, unit):
    process = process_status(host, unit)
    confined = process["NoNewPrivs"], process["Seccomp"], int(process["CapEff"][0], 16)
    return confined == (["1"], ["2"], 0) and "0" not in process["Uid"]


def test_the_daemons_are_ready_confined_and_joined_with_keys(hosts):
    for name, unit in UNITS.items():
        host = hosts[name]
        assert (host.show(unit, "SubState"), host.show(unit, "NRestarts")) == ("running", "0")
        assert host.show(unit, "StatusText")
        assert has_no_privilege(host, unit)
    assert hosts["hub"].events("kiss-emulator", "listening")[0]["keys"]
    assert hosts["roof"].events("kiss-agent@roof", "agent started")[0]["engine"].startswith("fused")
    assert status(hosts)["slot_ms"] == 10
    as_nobody = f"setpriv --reuid=65534 {step('bin/kiss status').strip()} --json --timeout=2"
    assert hosts["hub"].attempt(as_nobody).returncode in (1, 2)


def test_a_stopped_agent_saves_and_a_killed_one_is_restarted_from_that(hosts):
    roof, unit = hosts["roof"], UNITS["roof"]
    roof.run(f"systemctl stop {unit}")
    assert roof.show(unit, "Result") == "success"
    assert roof.succeeds("test -s /var/lib/kiss-agent/roof/checkpoint.safetensors")
    saved = roof.events(unit, "agent stopped")[-1]["slots"]
    runs_with(hosts, ["lab"])
    roof.run(f"systemctl start {unit}")
    runs_with(hosts)

    joins = len(roof.events(unit, "joined"))
    roof.run(f"systemctl kill --signal=KILL {unit}")
    wait_until(lambda: len(roof.events(unit, "joined")) > joins, "the agent to join again")
    assert roof.show(unit, "NRestarts") == "1"
    after_stop, after_kill = roof.events(unit, "resumed")[-2:]
    assert after_kill["slots"] >= after_stop["slots"] == saved > 0
    runs_with(hosts)


def test_the_agents_outlive_a_killed_emulator(hosts):
    hub = hosts["hub"]
    agents = [hosts[node].show(UNITS[node], "MainPID") for node in NODES]
    hub.run("systemctl kill --signal=KILL kiss-emulator")
    wait_until(lambda: hub.show("kiss-emulator", "NRestarts") == "1", "a restart")
    runs_with(hosts)
    assert [hosts[node].show(UNITS[node], "MainPID") for node in NODES] == agents


def test_the_watchdog_replaces_frozen_daemons(hosts):
    frozen = {name: hosts[name].show(UNITS[name], "MainPID") for name in ("hub", "lab")}
    for name, pid in frozen.items():
        hosts[name].run(f"kill -STOP {pid}")
    for name, pid in frozen.items():
        host, unit = hosts[name], UNITS[name]
        wait_until(lambda: host.show(unit, "MainPID") not in (pid, "0"), "a restart")  # noqa: B023
        assert "Watchdog timeout" in host.log(unit)
    runs_with(hosts)


@pytest.mark.parametrize("name", ["hub", "roof"])
def test_the_watchdog_leaves_a_slow_stop_alone(hosts, name):
    host, unit = hosts[name], UNITS[name]
    slow_exit = "import atexit, time; atexit.register(time.sleep, 12)"
    host.run(f"mkdir -p /opt/slow; echo '{slow_exit}' > /opt/slow/sitecustomize.py")
    with drop_in(host, unit, "WatchdogSec=10\nEnvironment=PYTHONPATH=/opt/slow"):
        runs_with(hosts)
        # After a second's pause a ping is due, so one follows the SIGTERM that ends the pause.
        host.run(f"systemctl kill --signal=STOP {unit}; sleep 1; systemctl stop {unit}")
        assert (host.show(unit, "Result"), host.show(unit, "ExecMainStatus")) == ("success", "0")


def test_the_network_comes_back_after_reboots(hosts):
    hub, roof = hosts["hub"], hosts["roof"]
    run_folder = hub.events("kiss-emulator", "listening")[-1]["folder"]
    hub.reboot()
    roof.reboot()
    runs_with(hosts)
    assert json.loads(hub.run(f"cat {run_folder}/summary.json"))["slots"] > 0
    stopped, resumed = (
        roof.events(UNITS["roof"], name)[-1] for name in ("agent stopped", "resumed")
    )
    assert resumed["slots"] == stopped["slots"]


def test_the_emulator_deletes_the_runs_that_are_beyond_its_limit(hosts):
    hub, unit = hosts["hub"], UNITS["hub"]
    assert "--keep-size=" in hub.run(f"tr '\\0' ' ' < /proc/{hub.show(unit, 'MainPID')}/cmdline")
    earlier = hub.events(unit, "listening")[-1]["folder"]
    hub.run(f"systemctl restart {unit}; test -d {earlier}")
    with drop_in(hub, unit, "Environment=LIMITS=--keep-age=10s"):
        wait_until(lambda: not hub.succeeds(f"test -e {earlier}"), "the earlier run to go")


def test_a_drop_in_gives_every_thread_real_time_priority(hosts):
    if not hosts["hub"].succeeds("chrt --rr 1 true"):
        pytest.skip("this machine grants no real-time priority")
    try:
        for name, unit in UNITS.items():
            hosts[name].run(step("real-time.conf"))
            threads = f"/proc/{hosts[name].show(unit, 'MainPID')}/task/*/stat"
            priorities = hosts[name].run(f"cut -d' ' -f40,41 {threads}").splitlines()
            assert set(priorities) == {f"1 {os.SCHED_RR}"}
            assert has_no_privilege(hosts[name], unit)
        runs_with(hosts)
    finally:
        remove_drop_ins(hosts, UNITS)


def test_agents_without_privilege_carry_ip_under_a_link_key(hosts):
    roof, lab = hosts["roof"], hosts["lab"]
    ping = "ping -c 3 -w 120 10.73.0.2"
    assert not roof.succeeds(ping)
    try:
        roof.run(step("tun.conf"))
        lab.run(step("tun.conf", "lab").replace("10.73.0.1", "10.73.0.2"))
        roof.run(ping)
        assert has_no_privilege(roof, UNITS["roof"])

        roof.run("/opt/kiss/bin/kiss keygen --out /etc/kiss link")
        roof.run("scp -p /etc/kiss/link.key_secret lab:/etc/kiss/")
        roof.run("ip route add 10.74.0.0/24 dev kiss0")
        roof.run(step("link-key.conf"))
        assert "10.74.0.0/24" in roof.run("ip route")  # the device outlived the restart
        runs_with(hosts)
        assert not roof.succeeds(ping.replace("120", "5"))  # only one side has the key
        lab.run(step("link-key.conf", "lab"))
        roof.run(ping)

        roof.reboot()
        roof.run(ping)
    finally:
        remove_drop_ins(hosts, NODES)


def test_a_station_reaches_an_access_point_over_the_simulated_air(hosts):
    try:
        python = gnuradio_python()
    except InputError as error:
        pytest.skip(str(error))
    host, units = hosts["mast"], ("kiss-access-point", "kiss-bridge@mast", "kiss-agent@mast")
    host.run(step("kiss-access-point"))
    endpoints = re.findall(r"tcp://\S+", step("simulated_air.py"))
    air = host.start_beside(python, SIMULATED_AIR, "--tx", *endpoints)
    try:

        def acknowledged():
            return any(each["delivered"] for each in host.events("kiss-bridge@mast", "progress"))

        wait_until(acknowledged, "the access point to acknowledge a frame")
        for unit in units:
            assert has_no_privilege(host, unit)
        assert host.show("kiss-access-point", "StatusText") == "slots are passing"
    finally:
        host.run(f"systemctl disable --now {' '.join(units)}")
        air.kill()
    for unit in units:
        assert (host.show(unit, "Result"), host.show(unit, "NRestarts")) == ("success", "0")
