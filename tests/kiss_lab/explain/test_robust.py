"""Explaining the preset `robust`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.explain.text import describe
from kiss_lab.runs.folder import open_checkpoint
from node_agent.methods.robust import weights
from node_agent.methods.robust.study import RobustStudy
from node_agent.policies.table import read_table
from node_agent.settings import NodeSettings
from node_agent.station import Station
from slot_protocol import Result


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("robust") / "run"
    simulate({"preset": "robust", "nodes": 3, "slots": 300, "seed": 1}, folder)
    return folder


def test_the_command_explains_both_networks_and_writes_the_scheduler_alone(kiss, run):
    text = kiss(
        "explain", run, "--slots=300", "--set=robust.cycle=48", "--set=mac.sensing=none"
    ).stdout
    assert all(
        words in text for words in ("its frame got through", "passed over", "scheduler alone")
    )
    assert "it heard a success" not in text
    header = Path("explained/table.h").read_text()
    assert all(words in header for words in ("#define KISS_CYCLE 48\n", "mac.sensing is none"))
    rows = list(csv.DictReader(Path("explained/states.csv").read_text().splitlines()))
    assert len({row["finding"] for row in rows}) == 5
    report = json.loads(Path("explained/explanation.json").read_text())
    again = simulate({"policy": "explained/table.json", "nodes": 3, "slots": 300, "seed": 1})
    assert again["throughput"] == report["table"]["throughput"] > 0


def test_without_the_predictor_only_the_scheduler_is_explained(run):
    found = explain_policy(run, {"slots": 50, "robust.predictor": False})
    assert {finding.title.split(",")[0] for finding in found.findings} == {"The scheduler"}
    assert found.network_bytes == 4 * weights.COUNT


def test_the_copies_are_watched_beside_the_runs_tdma_node(tmp_path):
    groups = [{"policy": "tdma", "tdma": {"frame": 7, "slots": [0, 1]}}, {"nodes": 2}]
    simulate({"preset": "robust", "groups": groups, "slots": 20, "seed": 1}, tmp_path / "run")
    found = explain_policy(tmp_path / "run", {"slots": 70, "robust.predictor": False})
    assert "in each of 2 nodes beside 1 TDMA node:" in describe(found)
    assert found.plan.nodes[-1].settings.tdma.slots == [0, 1]
    assert found.findings[0].counts[:, 0].sum() == 2 * 70


def test_a_known_rule_and_a_known_period_are_found():
    """The node sends in one phase, and foresees that each seventh slot is spoilt."""
    study = RobustStudy(NodeSettings(robust={"cycle": 48}, network={"history": 10}))
    phases = np.zeros(48 * weights.PHASE_CELLS)
    phases[0] = 1
    for slot in range(4800):
        own, jammed = slot % 48 == 0, slot % 7 == 0
        history = [(1 if earlier % 7 == 0 else -1, 0) for earlier in range(slot - 10, slot)]
        memory = {"phases": phases, "mine": [own], "history": np.ravel(history)}
        memory |= {"clear": [0.1 if jammed else 0.9], "passing": [jammed and not own]}
        study.add("0", memory, True, Result.ACK if own else Result.IDLE)
    by_memory, in_own, in_other, forecasts, lags = study.findings()
    assert by_memory.counts[0].tolist() == [99, 99]
    assert (in_own.counts[1].tolist(), in_other.counts[:, 1].sum()) == ([100, 100], 0)
    assert forecasts.counts[[0, 4]].tolist() == [[4113, 0], [686, 686]]
    assert "mostly 10.0%, and above 50.0% this many slots later: 7." in lags.remark


def written(folder, **changes):
    content = {"format": "kiss-table", "format_version": 1, "formulation": "robust"}
    content |= {"weights": weights.read(weights.SHIPPED).tolist()} | changes
    (folder / "table.json").write_text(json.dumps(content))
    return folder / "table.json"


def test_a_node_that_runs_the_table_keeps_its_memory_in_its_checkpoint(tmp_path):
    simulate(
        {"policy": str(written(tmp_path)), "nodes": 2, "slots": 100, "seed": 1}, tmp_path / "run"
    )
    saved = open_checkpoint(tmp_path / "run", "0")
    node = Station("0", 1, saved.settings)
    node.restore(saved.state)
    assert node.policy.save()["slots"] == 100
    np.testing.assert_array_equal(node.policy.save()["phases"], saved.state["policy"]["phases"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weights": [0.0]}, f"weights: .* at least {weights.COUNT}"),
        ({"weights": [float("nan")] * weights.COUNT}, "weights.0"),
        ({"robust": {"predictor": True}}, "no predictor"),
        ({"robust": {"weights": "other.safetensors"}}, "its own weights"),
        ({"robust": {"cycle": 2}}, "robust.cycle"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_table(written(tmp_path, **changes))


def test_a_node_that_learned_with_late_feedback_is_explained_without_its_predictor(kiss):
    flags = "--preset=robust", "--nodes=2", "--slots=60", "--set=channel.feedback_delay=5"
    assert kiss("run", *flags, "--in-process", "--out=late").code == 0
    explained = kiss("explain", "late", "--slots=60")
    assert explained.code == 0
    assert "the predictor is left out" in explained.stderr
    assert "watched with no delay" in explained.stderr
