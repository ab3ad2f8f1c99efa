"""Podman in a sandbox, with a store of its own, answering to the manual's `docker` commands."""

import shlex
import sysconfig
from contextlib import contextmanager

from tests.deploy.supplies import CACHE, WHEELS

# These settings also suit a machine that has no systemd and cannot raise its limits.
CONTAINERS = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
"""
STORAGE = f"""
[storage]
driver = "overlay"
graphroot = "{CACHE}/podman"
runroot = "/run/containers/storage"
"""
SHELL = """
export CONTAINERS_CONF=/run/containers.conf CONTAINERS_STORAGE_CONF=/run/storage.conf
export PATH={scripts}:$PATH
docker() {{ if [ "$1" = compose ]; then shift; podman-compose "$@"; else podman "$@"; fi; }}
sudo() {{ "$@"; }}
"""
REMOVE_ALL_BUT_IMAGES = """
podman pod rm --all --force --time=0
podman rm --all --force --time=0
podman volume rm --all --force
podman secret rm --all
podman network prune --force
"""


@contextmanager
def podman_in(sandbox):
    sandbox.run(f"echo '{CONTAINERS}' > /run/containers.conf; echo '{STORAGE}' > /run/storage.conf")
    sandbox.preamble += SHELL.format(scripts=shlex.quote(sysconfig.get_path("scripts")))
    sandbox.run(REMOVE_ALL_BUT_IMAGES)  # of a run that was killed
    try:
        yield sandbox
    finally:
        sandbox.run(REMOVE_ALL_BUT_IMAGES)


def as_image(podman, system):
    name = f"localhost/{system.name}"
    if not podman.succeeds(f"podman image exists {name}"):
        path = "--change 'ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin'"
        podman.run(f"tar -C {system} -c . | podman import {path} - {name}", timeout=1200)
    return name


def build(podman, command, checkout, full_system, slim_system, wheels):
    """Run a `docker build` command on local base images, with no network."""
    flags = (
        f"--build-arg BUILD_IMAGE={as_image(podman, full_system)} "
        f"--build-arg BASE_IMAGE={as_image(podman, slim_system)} "
        f"--volume {wheels}:{WHEELS}:ro --network none --pull=never"
    )
    # With a name, the first stage survives the pruning, so the next build starts from its layers.
    podman.run(
        f"""
        cd {checkout}
        podman build -f deploy/Dockerfile --target build -t kiss-mac-build {flags} .
        {command.replace(" build ", f" build {flags} ")}
        podman image prune --force
        """,
        timeout=1800,
    )
