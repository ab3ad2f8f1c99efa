"""docs/deployment.md, as printed, with Podman in place of Docker and Kubernetes."""

import json
import sys
from pathlib import Path

import pytest
import yaml

from node_agent.checkpoint import FILE_NAME
from tests.deploy import cluster, sandbox, supplies
from tests.deploy.podman import REMOVE_ALL_BUT_IMAGES, build, podman_in
from tests.deploy.sandbox import wait_until

pytestmark = pytest.mark.timeout(1800, func_only=True)

IMAGE = "kiss-mac:0.2.0"
STATUS = "kiss status ipc:///tmp/operator --json --timeout=120"


def step(words):
    return sandbox.step("deployment.md", words)


@pytest.fixture(scope="module")
def engine(sandbox, checkout, request):
    supplies.require("podman", "runc", "catatonit", "iptables")
    full_system, wheels = map(request.getfixturevalue, ("full_system", "wheels"))
    slim_system = supplies.debian("slim", supplies.SLIM)
    with podman_in(sandbox) as podman:
        (checkout / "forgotten.key_secret").write_text("must stay out of the image")
        build(podman, step("docker build -f"), checkout, full_system, slim_system, wheels)
        yield podman


@pytest.fixture
def podman(engine):
    yield engine
    for name in engine.run("podman ps --all --format '{{.Names}}'").split():
        print(f"{name}:\n{log(engine, name)[-1500:]}")  # pytest shows it after a failure
    engine.run(REMOVE_ALL_BUT_IMAGES)


def log(podman, container):
    return podman.run(f"podman logs {container} 2>&1")


def inspect(podman, container):
    return json.loads(podman.run(f"podman container inspect {container}"))[0]


def present(report):
    return [node["id"] for node in report["nodes"] if node["present"] and node["silent_s"] < 2]


def is_confined(podman, container):
    pid = inspect(podman, container)["State"]["Pid"]
    wanted = "Uid:\t10001\t", "CapEff:\t0000000000000000", "NoNewPrivs:\t1"
    root = podman.run(f"awk '$2 == \"/\" {{print $4}}' /proc/{pid}/mounts")
    return root.startswith("ro,") and all(
        line in podman.run(f"cat /proc/{pid}/status") for line in wanted
    )


def kill(podman, container, then):
    """Kill its process as a crash would, and wait for the event `then` from its successor."""
    before = len(sandbox.events(log(podman, container), then))
    podman.run(f"kill -KILL {inspect(podman, container)['State']['Pid']}")
    wait_until(lambda: len(sandbox.events(log(podman, container), then)) > before, then)


def test_the_image_learns_without_pytorch_and_holds_no_stray_file(podman):
    run = "podman run --rm --network none"
    flags = "--preset robust --nodes 5 --slots 4000 --seed 1 --in-process --json"
    result = podman.run(f"{run} {IMAGE} run {flags}")
    assert json.loads(result)["throughput"] > 0.9
    refused = podman.attempt(f"{run} {IMAGE} run --engine torch --in-process")
    assert (refused.returncode, "PyTorch" in refused.stderr) == (2, True), refused.stderr
    sources = podman.run(f"{run} kiss-mac-build ls /src").split()
    assert "setup.py" in sources
    assert "forgotten.key_secret" not in sources


def test_compose_makes_a_network_that_learns_and_survives_kills(podman, checkout):
    if not (Path(sys.executable).parent / "podman-compose").exists():
        pytest.skip("needs podman-compose")
    nodes = [f"node-{index}" for index in range(5)]
    emulator, node = "kiss_emulator_1", "kiss_node-2_1"
    here = f"cd {checkout}/deploy/compose\n"

    def status():
        return json.loads(podman.run(f"podman exec {emulator} {STATUS}"))

    podman.run(f"cd {checkout}\n{step('compose up')}", timeout=600)
    wait_until(lambda: sandbox.events(log(podman, emulator), "listening"), "the emulator")
    wait_until(lambda: present(status()) == nodes, "the nodes to join")
    assert "node-4" in podman.run(f"{here}{step('compose exec').strip()} --once --timeout=120")
    assert sandbox.events(log(podman, emulator), "listening")[0]["keys"]
    for container in emulator, node:
        assert is_confined(podman, container)
        podman.run(f"podman healthcheck run {container}")
    secrets = podman.run(f"podman exec {node} ls /run/secrets").split()
    assert secrets == ["emulator-public", "node-2"]

    def take_turns():  # five nodes that send at random deliver at most 0.41 between them
        latest = sandbox.events(log(podman, emulator), "progress")[-1:]
        return [each for each in latest if each["throughput"] > 0.6 and each["fairness"] > 0.8]

    print(wait_until(take_turns, "the nodes to learn", timeout=600))
    saved = f"podman exec {node} test -s {FILE_NAME}"
    wait_until(lambda: podman.succeeds(saved), "a checkpoint")
    kill(podman, node, then="joined")
    assert sandbox.events(log(podman, node), "resumed")[0]["slots"] > 0
    kill(podman, emulator, then="listening")
    wait_until(lambda: present(status()) == nodes, "the nodes to join again")
    podman.run(f"{here}rm nodes/node-4.key")
    wait_until(lambda: sandbox.events(log(podman, emulator), "key revoked"), "the revocation")
    wait_until(lambda: present(status()) == nodes[:4], "the others to go on")

    podman.run(f"{here}docker compose stop")
    assert [inspect(podman, each)["State"]["ExitCode"] for each in (emulator, node)] == [0, 0]
    (stopped,) = sandbox.events(log(podman, node), "agent stopped")
    podman.run(f"{here}docker compose down; docker compose up --detach", timeout=600)
    (resumed,) = wait_until(lambda: sandbox.events(log(podman, node), "resumed"), "a new container")
    assert resumed["slots"] == stopped["slots"]
    assert podman.succeeds(f"podman exec {emulator} sh -c 'ls runs/*/summary.json'")


def test_the_pods_of_the_kubernetes_manifests_make_a_network(podman, checkout, tmp_path):
    podman.run(f"cd {tmp_path}\n{step('kiss-agent-{')}")
    podman.run("podman network create --internal cluster")
    containers = {}

    def play(file, ordinal):
        text = (checkout / "deploy/kubernetes" / file).read_text()
        service, stateful_set = yaml.safe_load_all(text)
        (container,) = stateful_set["spec"]["template"]["spec"]["containers"]
        name = f"{stateful_set['metadata']['name']}-{ordinal}"
        path = tmp_path / f"{name}.yaml"
        path.write_text(cluster.pod_of(stateful_set, ordinal, tmp_path))
        network = f"cluster:alias={service['metadata']['name']}"
        podman.run(f"podman kube play --network {network} {path}")
        containers[f"{name}-{container['name']}"] = container

    def probes_pass(name):
        """As a kubelet makes them: from outside the pod, at its address."""
        container = containers[name]
        address = inspect(podman, name)["NetworkSettings"]["Networks"]["cluster"]["IPAddress"]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        probes = [value["httpGet"] for key, value in container.items() if key.endswith("Probe")]
        assert len(probes) == 3
        get = (
            f"env -i {sys.executable} -c 'import sys, urllib.request as r; r.urlopen(sys.argv[1])'"
        )
        return all(
            podman.succeeds(f"{get} http://{address}:{ports[probe['port']]}{probe['path']}")
            for probe in probes
        )

    def status():
        return json.loads(podman.run(f"podman exec {emulator} {STATUS}"))

    play("emulator.yaml", 0)
    for ordinal in range(2):
        play("agents.yaml", ordinal)
    emulator, agent, _ = containers
    for name in containers:
        wait_until(lambda: probes_pass(name), f"the probes of {name}")  # noqa: B023
        assert is_confined(podman, name)
    assert present(status()) == ["kiss-agent-0", "kiss-agent-1"]
    assert sandbox.events(log(podman, emulator), "listening")[0]["keys"]

    kill(podman, emulator, then="listening")  # its old socket is still in the emptyDir
    wait_until(lambda: len(present(status())) == 2, "the nodes to join again")
    podman.run(f"podman stop {agent}")
    (stopped,) = sandbox.events(log(podman, agent), "agent stopped")
    podman.run("podman pod rm --force kiss-agent-0")
    play("agents.yaml", 0)
    wait_until(lambda: probes_pass(agent), "the new pod")
    assert sandbox.events(log(podman, agent), "resumed")[0]["slots"] == stopped["slots"] > 0
