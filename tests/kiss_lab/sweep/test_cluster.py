import json
import os
import signal
import sys
import tempfile
from contextlib import suppress

import pytest

from kiss_lab.sweep import read_sweep
from tests.documents import examples
from tests.processes import Process, free_port, wait_until

# Ray keeps to loopback when it takes clusters of several hosts to be turned off.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}

# Ray's API server asks the clouds' metadata addresses where it is, even with usage reports off.
# A sweep does not need that server, so this head starts without it.
HEAD = """
import pathlib, sys, time
from unittest import mock
import ray
from ray._private.node import Node

with mock.patch.object(Node, "start_api_server"):
    context = ray.init(
        "local", num_cpus=1, include_dashboard=False, object_store_memory=80 * 2**20,
        _node_ip_address="127.0.0.1", _temp_dir=sys.argv[1],
    )
print(context.address_info["gcs_address"], flush=True)
time.sleep(600)
"""

# Fails if a worker reads it where the user wrote it.
TRAVELLER = """
import os
from pathlib import Path

class Traveller(Nudge):
    def __init__(self, context):
        assert ("ON_THE_CLUSTER" in os.environ) != Path(__file__).with_name("s.toml").exists()
        super().__init__(context)
"""
SWEEP = """
seeds = 2
base = {nodes = 3, slots = 200}
variants.built-in.policy = "aloha-q"
variants.file.policy = "traveller.py:Traveller"
variants.module.policy = "traveller:Traveller"
variants.broken = {policy = "traveller.py:Traveller", options.step = "text"}
"""


@pytest.fixture
def ray_address(tmp_path_factory):
    pytest.importorskip("ray")
    home = tmp_path_factory.mktemp("cluster")
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as sockets:
        command = [sys.executable, "-c", HEAD, sockets]
        head = Process(command, home / "head", LOOPBACK | {"ON_THE_CLUSTER": "1"}, cwd=home)
        try:
            wait_until(lambda: "\n" in head.stdout or head.popen.poll() is not None, "Ray")
            assert head.stdout.startswith("127.0.0.1:"), head.stderr
            yield head.stdout.strip()
        finally:
            head.signal(signal.SIGTERM)
            head.wait()
            with suppress(ProcessLookupError):
                os.killpg(head.pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_real_ray_gives_the_local_results_with_no_shared_folder(
    ray_address, kiss, start, tmp_path
):
    (tmp_path / "traveller.py").write_text(examples("tutorial.md", "python")[0] + TRAVELLER)
    (tmp_path / "s.toml").write_text(SWEEP)
    flags = ["--out", "far", "--ray", ray_address, "--keep-runs", "--json"]
    sweep = start("sweep", "s.toml", *flags, env=LOOPBACK)
    assert sweep.wait() == 1, sweep.stderr
    assert (json.loads(sweep.stdout)["done"], json.loads(sweep.stdout)["failed"]) == (6, 2)
    assert "TypeError" in sweep.stderr
    assert len(list(tmp_path.glob("far/runs/*/trace.parquet"))) == 6

    kiss("sweep", "s.toml", "--out", "near")
    far, near = read_sweep(tmp_path / "far"), read_sweep(tmp_path / "near")
    assert far.runs["trace_sha256"] == near.runs["trace_sha256"]
    assert (far.results, far.series) == (near.results, near.series)


def test_an_address_with_no_cluster_fails_at_once(kiss):
    result = kiss("sweep", "joining", "--ray", f"127.0.0.1:{free_port()}")
    assert result.code == 1
    assert "no Ray cluster answers" in result.stderr
