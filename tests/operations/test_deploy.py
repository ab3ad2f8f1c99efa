"""The files in deploy/: their validators accept them, and their command lines make a network.

tests/deploy/ runs them under systemd and Podman, which takes much longer.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version
from io import BytesIO
from pathlib import Path

import pytest
import yaml

from node_agent.checkpoint import FILE_NAME
from tests.processes import free_port, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
BIN = Path(sys.executable).parent
IMAGE = f"kiss-mac:{version('kiss-mac')}"


def passes(*command):
    if shutil.which(command[0]) is None:
        pytest.skip(f"needs {Path(command[0]).name}")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_accepts_the_units_and_finds_them_hardened(tmp_path):
    for unit in (DEPLOY / "systemd").glob("*.service"):
        copy = tmp_path / unit.name.replace("@", "@a")
        copy.write_text(unit.read_text().replace("/opt/kiss/bin", str(BIN)))
        assert "kiss-" not in passes("systemd-analyze", "verify", copy)
        passes("systemd-analyze", "security", "--offline=true", "--threshold=20", copy)


@pytest.mark.parametrize("name", [path.name for path in sorted(DEPLOY.glob("systemd/*.conf"))])
def test_systemd_accepts_a_drop_in(name, tmp_path):
    unit = tmp_path / "kiss-agent@a.service"
    text = (DEPLOY / "systemd/kiss-agent@.service").read_text()
    unit.write_text(
        text.replace("/opt/kiss/bin", str(BIN)) + (DEPLOY / "systemd" / name).read_text()
    )
    assert "kiss-" not in passes("systemd-analyze", "verify", unit)


# All that the units may use: what systemd's NEWS shows to be in version 247, the oldest supported.
# A line with anything newer is skipped there, and the unit starts without it.
SPECIFIERS_OF_247 = set("%int")
VARIABLES_OF_247 = {"CREDENTIALS_DIRECTORY", "RUNTIME_DIRECTORY", "STATE_DIRECTORY"}
DIRECTIVES_OF_247 = """
    After CPUSchedulingPolicy CPUSchedulingPriority CapabilityBoundingSet Description DeviceAllow
    DevicePolicy DynamicUser Environment EnvironmentFile ExecStart ExecStartPre LoadCredential
    LockPersonality PrivateDevices PrivateUsers ProtectClock ProtectControlGroups ProtectHome
    ProtectHostname ProtectKernelLogs ProtectKernelModules ProtectKernelTunables ProtectProc Restart
    RestartSec RestrictAddressFamilies RestrictNamespaces RestrictRealtime RuntimeDirectory
    StartLimitIntervalSec StateDirectory SystemCallArchitectures SystemCallErrorNumber
    SupplementaryGroups SystemCallFilter Type UMask WantedBy Wants WatchdogSec
"""


@pytest.mark.parametrize("name", [path.name for path in sorted(DEPLOY.glob("systemd/*"))])
def test_a_unit_needs_nothing_newer_than_systemd_247(name):
    text = re.sub(r"(?m)^#.*|\\\n", "", (DEPLOY / "systemd" / name).read_text())
    assert set(re.findall(r"(?m)^(\w+)=", text)) <= set(DIRECTIVES_OF_247.split())
    assert set(re.findall(r"%(.)", text)) <= SPECIFIERS_OF_247
    assigned = set(re.findall(r"(\w+)=", text))
    assert set(re.findall(r"\$\{?([A-Z_]+)", text)) <= assigned | VARIABLES_OF_247


def test_the_link_key_is_sought_where_systemd_puts_it():
    text = (DEPLOY / "systemd/link-key.conf").read_text()
    credential = re.search(r"(?m)^LoadCredential=(\w+):", text)[1]
    assert f"\nEnvironment=KISS_APPLICATION__LINK_KEY=%t/credentials/%n/{credential}\n" in text


def test_every_unit_has_the_same_sandbox():
    units = [path.read_text() for path in DEPLOY.glob("systemd/*.service")]
    assert len({text[text.index("DynamicUser=") :] for text in units}) == 1 < len(units)


def test_the_requirements_are_the_declared_ones_without_torch():
    declared = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    printed = passes(sys.executable, DEPLOY / "requirements.py").splitlines()
    (left_out,) = set(declared["dependencies"]) ^ set(printed)
    assert left_out.startswith("torch>=")


def test_the_dockerfile_passes_its_linter_and_is_given_every_package():
    # The versions are in constraints.txt, where DL3013 does not look.
    passes(BIN / "hadolint", "--ignore=DL3013", DEPLOY / "Dockerfile")
    included = (DEPLOY.parent / ".dockerignore").read_text().splitlines()
    packages = {path.parent.name for path in DEPLOY.parent.glob("*/py.typed")}
    assert packages
    assert {f"!{name}" for name in packages} <= set(included)


class Engine(BaseHTTPRequestHandler):
    """Stands in for Docker's engine, and notes which files a build hands it."""

    def do_HEAD(self):
        self.send_response(200)
        self.end_headers()

    def do_POST(self):
        context = BytesIO()
        while size := int(self.rfile.readline(), 16):
            context.write(self.rfile.read(size + 2)[:size])
        context.seek(0)
        with tarfile.open(fileobj=context) as archive:
            self.server.files = {member.name for member in archive if member.isfile()}
        self.do_HEAD()


def test_docker_without_buildkit_hands_over_no_key_environment_or_run(tmp_path):
    wanted = {"deploy/Dockerfile", "deploy/requirements.py", "setup.py", "kiss_lab/cli.py"}
    private = {".venv/pyvenv.cfg", "runs/a/trace.parquet", "deploy/compose/keys/a.key_secret"}
    private |= {"keys/a.key_secret", "kiss_lab/scenarios/keys/a.key_secret", ".git/config"}
    for name in wanted | private:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("FROM scratch\n")
    shutil.copy(DEPLOY.parent / ".dockerignore", tmp_path)
    if "Docker version" not in passes("docker", "--version"):
        pytest.skip("needs Docker's own client")
    with HTTPServer(("127.0.0.1", 0), Engine) as engine:
        threading.Thread(target=engine.serve_forever, daemon=True).start()
        passes(
            *("env", "-i", "DOCKER_BUILDKIT=0", shutil.which("docker"), f"--config={tmp_path}"),
            f"--host=tcp://127.0.0.1:{engine.server_port}",
            *("build", "-f", tmp_path / "deploy/Dockerfile", tmp_path),
        )
        engine.shutdown()
    assert engine.files - {".dockerignore"} == wanted


def test_the_compose_file_fits_the_schema_and_is_what_the_generator_writes():
    path = DEPLOY / "compose/compose.yaml"
    passes(BIN / "check-jsonschema", "--builtin-schema=vendor.compose-spec", path)
    assert passes(sys.executable, DEPLOY / "compose/generate.py", "3") == path.read_text()


def test_the_kubernetes_manifests_fit_the_schema():
    passes(BIN / "kubernetes-validate", "--strict", *(DEPLOY / "kubernetes").glob("*.yaml"))


class Host:
    """A folder that stands in for one daemon's file system, and loopback for its network."""

    def __init__(self, root, slot_port):
        self.root = root
        self.metrics_port = free_port()
        self._slot_port = slot_port
        (root / "tmp").mkdir(parents=True)

    def mount(self, source, target, mode=None):
        inside = self.root / target.lstrip("/")
        inside.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if source.is_dir() else shutil.copy)(source, inside)
        if mode is not None:
            inside.chmod(mode)

    def adapt(self, word):
        word = re.sub(r"(=|ipc://)/(?=etc|run|tmp|var)", rf"\1{self.root}/", word)
        word = re.sub(r"tcp://.*:5555", f"tcp://127.0.0.1:{self._slot_port}", word)
        return word.replace("0.0.0.0", "127.0.0.1").replace("9100", str(self.metrics_port))


def systemd(role, node_id, host, given):
    name = {"emulator": "kiss-emulator", "agent": "kiss-agent@"}[role]
    text = (DEPLOY / f"systemd/{name}.service").read_text()
    lines = text.replace("\\\n", "").replace("%i", node_id).splitlines()
    unit = dict(line.split("=", 1) for line in lines if re.match(r"\w+=", line))
    assigned = " ".join(line.split("=", 1)[1] for line in lines if line.startswith("Environment="))
    environment = dict(word.split("=", 1) for word in shlex.split(assigned))
    credential, source = unit["LoadCredential"].split(":")
    host.mount(given / "keys" / Path(source).name, f"/run/credentials/{credential}", 0o400)
    host.mount(given / "keys/emulator.key", "/etc/kiss/emulator.key")
    host.mount(given / "nodes", "/etc/kiss/nodes")
    variables = environment | {
        "CREDENTIALS_DIRECTORY": "/run/credentials",
        "RUNTIME_DIRECTORY": "/tmp",
        "STATE_DIRECTORY": f"/var/lib/{unit['StateDirectory']}",
    }
    line = re.sub(r"\$\{?(\w+)\}?", lambda match: variables[match[1]], unit["ExecStart"])
    return shlex.split(line)[1:], environment, []


def compose(role, node_id, host, given):
    file = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())
    service = file["services"][node_id if role == "agent" else role]
    assert service["image"] == IMAGE
    for name in service["secrets"]:
        host.mount(given / file["secrets"][name]["file"], f"/run/secrets/{name}")
    for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
        if source not in file["volumes"]:
            host.mount(given / source, target)
    return (
        service["command"],
        {},
        [re.search(r":9100(/\w+)", service["healthcheck"]["test"][-1])[1]],
    )


def kubernetes(role, node_id, host, given):
    (path,) = (DEPLOY / "kubernetes").glob(f"{role}*.yaml")
    _, stateful_set = yaml.safe_load_all(path.read_text().replace("$(POD_NAME)", node_id))
    pod = stateful_set["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert (container["image"], pod["enableServiceLinks"]) == (IMAGE, False)
    assert "--public-metrics" in container["args"]  # which the move to loopback would hide
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    for mount in container["volumeMounts"]:
        volume = volumes.get(mount["name"], {})
        if "secret" in volume:
            source = given / "keys" / (mount.get("subPath") or mount["subPathExpr"])
            host.mount(source, mount["mountPath"], volume["secret"]["defaultMode"])
        elif "configMap" in volume:
            host.mount(given / "nodes", mount["mountPath"])
    probes = [value["httpGet"]["path"] for key, value in container.items() if "Probe" in key]
    return container["args"], {}, probes


@pytest.mark.parametrize(
    ("read", "node_id"), [(systemd, "roof"), (compose, "node-2"), (kubernetes, "kiss-agent-0")]
)
def test_the_command_lines_make_a_network(read, node_id, start, kiss, http, tmp_path, socket_dir):
    assert kiss("keygen", "emulator", node_id).code == 0
    (tmp_path / "nodes").mkdir()
    shutil.copy(tmp_path / f"keys/{node_id}.key", tmp_path / "nodes")
    port, daemons, probes = free_port(), [], []
    for role in "emulator", "agent":
        host = Host(socket_dir / role, port)
        arguments, environment, paths = read(role, node_id, host, tmp_path)
        assert any("--keep-size" in word for word in arguments) == (role == "emulator")
        daemons.append(start(*map(host.adapt, arguments), env=environment))
        probes += [(host.metrics_port, path) for path in paths]

    joined = daemons[0].wait_for("nodes joined")
    assert (joined["nodes"], daemons[0].wait_for("listening")["keys"]) == ([node_id], True)
    wait_until(lambda: all(http.get(*probe)[0] == 200 for probe in probes), "the probes to pass")
    status = kiss("status", f"ipc://{socket_dir}/emulator/tmp/operator", "--json", "--timeout=120")
    assert json.loads(status.stdout)["slot_ms"] == 10
    for daemon in daemons:
        daemon.popen.terminate()
    assert [daemon.wait() for daemon in daemons] == [0, 0]
    assert list(socket_dir.glob(f"agent/var/lib/**/{FILE_NAME}"))
    assert list(socket_dir.glob("emulator/var/lib/**/summary.json"))
