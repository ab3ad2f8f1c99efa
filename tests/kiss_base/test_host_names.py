"""Host names, with a patched resolver and with a hosts file of our own. All is on loopback."""

import socket
import subprocess
import sys

import pytest

from kiss_base.errors import InputError
from kiss_base.sockets import bound, is_local, resolved
from tests.processes import KISS, PATIENCE_S

NAMES = {"six": ["::1"], "both": ["::1", "127.0.0.1"], "far": ["2001:db8::1"]}
IN_A_NETWORK_OF_ITS_OWN = [
    *("unshare", "--map-root-user", "--mount", "--net", "sh", "-ec"),
    'mount --bind "$0" /etc/hosts; ip link set lo up; ip -6 addr show lo | grep -q ::1; exec "$@"',
]

RUN = """
import subprocess, sys, urllib.request
from pathlib import Path

hosts, kiss = Path(sys.argv[1]), sys.argv[2:]
policy = ["--policy=p-aloha", "--set=p_aloha.p=0.5"]
started = []

def start(*arguments):
    started.append(subprocess.Popen([*kiss, *arguments], stderr=subprocess.PIPE, text=True))
    return started[-1]

def wait_for(text, process):
    assert any(text in line for line in process.stderr), text

try:
    early = start("agent", "--id=early", "--connect=tcp://late:5555", *policy)
    emulator = start(
        "emulator", "--bind=tcp://six:5555", "--nodes=2", "--slots=20", "--metrics=six:9100",
        "--set=emulator.timeout_s=180",
    )
    wait_for("serving metrics", emulator)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert direct.open("http://six:9100/metrics").status == 200
    wait_for("its host name has no address", early)
    with hosts.open("a") as file:
        file.write("::1 late\\n")
    start("agent", "--id=other", "--connect=tcp://six:5555", *policy)
    print([process.wait(120) for process in started])
finally:
    for process in started:
        process.kill()
"""


@pytest.fixture
def _names(monkeypatch):
    def look_up(host, port, **options):
        if host not in NAMES:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [
            entry for each in NAMES[host] for entry in socket.getaddrinfo(each, port, **options)
        ]

    monkeypatch.setattr("kiss_base.sockets.getaddrinfo", look_up)


@pytest.mark.usefixtures("_names")
@pytest.mark.parametrize(
    ("host", "address", "local"),
    [
        ("six", "[::1]", True),
        ("both", "127.0.0.1", True),
        ("localhost", "127.0.0.1", True),
        ("far", "[2001:db8::1]", False),
        ("[::1]", "[::1]", True),
        ("*", "*", False),
    ],
)
def test_a_name_stands_for_its_address(host, address, local):
    assert resolved(f"tcp://{host}:7") == f"tcp://{address}:7"
    assert is_local(f"tcp://{host}:7") is local


@pytest.mark.usefixtures("_names")
@pytest.mark.parametrize(
    ("host", "cause"), [("far", "open to other hosts"), ("unknown", "no host or interface")]
)
def test_a_name_that_cannot_be_bound_says_why(host, cause):
    with pytest.raises(InputError, match=cause), bound(f"tcp://{host}:7"):
        pass


@pytest.mark.slow
def test_daemons_meet_at_names_that_have_only_an_ipv6_address(start, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("::1 six\n")
    isolated = [*IN_A_NETWORK_OF_ITS_OWN, hosts]
    if subprocess.run(["env", *isolated, "true"], capture_output=True, check=False).returncode:
        pytest.skip("needs user namespaces, iproute2 and IPv6 on loopback")
    run = start(sys.executable, "-c", RUN, hosts, *KISS, command=isolated)
    assert run.wait(PATIENCE_S) == 0, run.stderr
    assert run.stdout.endswith("[0, 0, 0]\n")
