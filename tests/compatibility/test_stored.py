"""Each folder here is what one release stored. Every later version must read all of them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from channel_emulator.trace import read_records
from kiss_lab import summarise
from kiss_lab.explain.c_header import to_c_header
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.sweep import read_sweep
from node_agent.exported.runtime import ExportedNetwork
from node_agent.policies.table import read_table
from slot_protocol import decode_from_channel, encode
from tests.compatibility import replay
from tests.compatibility.releases import RELEASES
from tests.kiss_lab.explain.c_nodes import needs_cc

HERE = Path(__file__).parent


def each_stored(name, values, path):
    """Runs a test for each release, with the `values` for which it stored the file at `path`."""
    pairs = [(release, value) for release in RELEASES for value in values]
    found = [
        (release, value)
        for release, value in pairs
        if (HERE / release / path.format(value)).exists()
    ]
    return pytest.mark.parametrize(("release", name), found)


@pytest.fixture
def stored(release, tmp_path):
    return Path(shutil.copytree(HERE / release, tmp_path / "stored"))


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


@each_stored("node", replay.NODES, "run/nodes/{}")
def test_an_agent_goes_on_from_its_checkpoint(stored, start, endpoint, node):
    state, preset = stored / "run/nodes" / node, replay.NODES[node]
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


def stored_and_exported_again(stored, kiss, prefix, kind, *flags):
    node = f"--node={replay.EXPORTS[prefix]}"
    assert kiss("export", stored / "run", node, "-o", "again.onnx", *flags).code == 0
    return ExportedNetwork(stored / f"{prefix}{kind}.onnx"), ExportedNetwork(Path("again.onnx"))


@each_stored("prefix", replay.EXPORTS, "{}policy.onnx")
def test_the_onnx_file_and_the_checkpoint_give_the_recorded_values(stored, expected, kiss, prefix):
    for network in stored_and_exported_again(stored, kiss, prefix, "policy"):
        values = network.q_values(*replay.onnx_inputs(network))
        np.testing.assert_allclose(values, expected[f"{prefix}q_values"], atol=1e-4)


@each_stored("prefix", replay.EXPORTS, "{}stateful.onnx")
def test_the_stateful_file_and_the_checkpoint_decide_as_recorded(stored, expected, kiss, prefix):
    assert set(expected[f"{prefix}decisions"]) == {"0", "1"}
    for network in stored_and_exported_again(stored, kiss, prefix, "stateful", "--stateful"):
        assert replay.decisions_of_a_stateful_file(network) == expected[f"{prefix}decisions"]


@needs_cc
@each_stored("prefix", replay.EXPORTS, "{}table.h")
def test_a_program_runs_alike_on_the_stored_header_and_on_todays(stored, expected, prefix):
    assert set("1248") <= set(expected[f"{prefix}senders"])
    again = stored / "again.h"
    again.write_text(to_c_header(read_table(stored / f"{prefix}table.json")))
    for header in stored / f"{prefix}table.h", again:
        assert replay.senders_under_a_header(header, stored) == expected[f"{prefix}senders"]


@each_stored(
    "policy",
    [
        prefix + name
        for prefix in replay.EXPORTS
        for name in ("policy.onnx", "stateful.onnx", "table.json")
    ],
    "{}",
)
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


def test_the_sweep_reuses_its_runs(stored, kiss):
    def finished():
        return {path.name: path.stat().st_mtime_ns for path in stored.glob("sweep/finished/*")}

    before = finished()
    assert kiss("sweep", stored / "sweep.toml", "--out", stored / "sweep", "--jobs=1").code == 0
    assert finished() == before


def test_the_protocol_exchange_replays(expected):
    assert replay.answers_of_a_channel(expected["from_nodes"]) == expected["from_channel"]
    for _, data in expected["from_channel"]:
        assert encode(decode_from_channel(bytes.fromhex(data))).hex() == data
