"""Each folder here is what one release stored. Every later version must read all of them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from channel_emulator.trace import read_records
from kiss_lab import summarise
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.sweep import read_sweep
from node_agent.exported.runtime import ExportedNetwork
from slot_protocol import decode_from_channel, encode
from tests.compatibility.replay import answers_of_a_channel, onnx_inputs

RELEASES = ["0.1.0"]


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / request.param, tmp_path / "stored"))


@pytest.fixture
def expected(stored):
    return json.loads((stored / "expected.json").read_text())


def assert_holds(new, old):
    """A later version may add keys, and must keep those that were there."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old)


def test_the_run_folder_gives_its_summary_and_a_report(stored, kiss):
    assert_holds(summarise(stored / "run"), json.loads((stored / "run/summary.json").read_text()))
    assert kiss("report", stored / "run").code == 0
    assert kiss("run", stored / "run/settings.toml", "--in-process", "--slots=20").code == 0


def test_the_killed_run_opens(stored):
    assert list(read_records(stored / "killed")) == list(read_records(stored / "run"))[:200]


@pytest.mark.parametrize(("node", "preset"), [("0", "adaptive"), ("1", "lite")])
def test_an_agent_goes_on_from_its_checkpoint(stored, start, endpoint, node, preset):
    state = stored / "run/nodes" / node
    before = open_checkpoint(state).state
    start("emulator", "--bind", endpoint, "--slots=40")
    agent = start(
        "agent", "--connect", endpoint, "--id", node, "--preset", preset, "--state-dir", state
    )
    assert agent.wait() == 0, agent.stderr
    after = open_checkpoint(state).state
    assert sum(after["result_counts"]) == 340
    assert after["updates"] > before["updates"] > 0
    np.testing.assert_allclose(after["policy"]["mean"], before["policy"]["mean"], atol=0.05)


def test_the_onnx_file_and_the_checkpoint_give_the_recorded_values(stored, expected, kiss):
    assert kiss("export", stored / "run", "-o", "again.onnx").code == 0
    for path in (stored / "policy.onnx", Path("again.onnx")):
        network = ExportedNetwork(path)
        values = network.q_values(*onnx_inputs(network))
        np.testing.assert_allclose(values, expected["q_values"], atol=1e-4)


@pytest.mark.parametrize("policy", ["policy.onnx", "table.json"])
def test_a_stored_policy_runs(stored, kiss, policy):
    result = kiss(
        "run",
        "--policy",
        stored / policy,
        "--nodes=3",
        "--slots=1000",
        "--seed=1",
        "--in-process",
        "--json",
    )
    assert json.loads(result.stdout)["throughput"] > 0


def test_the_scenario_gives_the_same_trace(stored, expected, kiss):
    result = kiss("run", stored / "scenario.toml", "--in-process", "--json")
    assert json.loads(result.stdout)["trace_sha256"] == expected["scenario_sha256"]


def test_the_sweep_opens(stored, kiss):
    assert read_sweep(stored / "sweep").runs["status"].to_pylist() == ["done"] * 4
    assert kiss("sweep", stored / "sweep.toml", "--dry-run").code == 0


def test_the_protocol_exchange_replays(expected):
    assert answers_of_a_channel(expected["from_nodes"]) == expected["from_channel"]
    for _, data in expected["from_channel"]:
        assert encode(decode_from_channel(bytes.fromhex(data))).hex() == data
