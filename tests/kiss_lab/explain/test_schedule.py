"""Explaining the preset `schedule`, from each kind of source and on each engine."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.explain import explain_policy, explanation, frozen
from kiss_lab.explain.text import describe
from kiss_lab.runs.folder import open_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.runtime import ExportedNetwork
from node_agent.methods.schedule.method import SITUATIONS
from node_agent.methods.schedule.table import ScheduleLookup
from node_agent.policies.table import read_table
from node_agent.settings import NodeSettings
from tests.documents import examples

VACANT, *_, NO_TURN = SITUATIONS


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schedule") / "run"
    simulate({"preset": "schedule", "nodes": 4, "slots": 2000, "seed": 1}, folder)
    return folder


@pytest.mark.parametrize(
    ("stateful", "mean", "fused"),
    [(False, False, True), (True, True, True), (False, False, False), (True, False, False)],
)
def test_a_node_takes_its_turns_in_vacant_phases_and_no_others(
    run, tmp_path, monkeypatch, stateful, mean, fused
):
    model = tmp_path / "node.onnx"
    onnx.save(export_model(open_checkpoint(run, None), mean, stateful=stateful), model)
    if not fused:
        monkeypatch.setattr(explanation, "use_fused_engine", lambda *_: None)
    explained = explain_policy(model, {"nodes": 2, "slots": 800})
    rows = {row["situation"]: row for row in explained.as_dict()["situations"]}
    assert sum(row["visits"] for row in rows.values()) == 1600
    assert rows[VACANT]["probability"] > 0.9
    assert rows[NO_TURN]["probability"] < 0.02
    assert all(words in describe(explained) for words in (VACANT, NO_TURN, "turn is 1"))


def test_the_decisions_come_from_the_fused_engine(run, monkeypatch):
    calls, q_values = [], ExportedNetwork.q_values
    monkeypatch.setattr(ExportedNetwork, "q_values", lambda *a: calls.append(a) or q_values(*a))
    explain_policy(run, {"nodes": 2, "slots": 200})
    assert 0 < len(calls) < 20  # trials on opening the file, and the first slot


def test_the_fused_engine_gets_the_nodes_weights_and_their_spread(run, monkeypatch):
    given, make_engine = [], frozen.make_engine
    monkeypatch.setattr(frozen, "make_engine", lambda *a: given.append(a[1]) or make_engine(*a))
    explain_policy(run, {"nodes": 1, "slots": 5})
    learned = open_checkpoint(run, None).state["policy"]
    np.testing.assert_allclose(given[0].posterior, [learned["mean"], learned["log_std"]], atol=1e-5)


def test_both_engines_count_alike_when_nothing_is_drawn(tmp_path, monkeypatch):
    """Under `adaptive`, whose network has a history and dropout."""
    simulate({"nodes": 3, "slots": 1000, "seed": 1}, tmp_path / "run")
    model = tmp_path / "mean.onnx"
    onnx.save(export_model(open_checkpoint(tmp_path / "run", None), mean=True), model)
    settings = {"nodes": 3, "slots": 400, "traffic": "bursty"}
    fused = explain_policy(model, settings).as_dict()["states"]
    monkeypatch.setattr(explanation, "use_fused_engine", lambda *_: None)
    assert explain_policy(model, settings).as_dict()["states"] == fused
    assert sum(state["transmissions"] for state in fused) > 10


def test_the_command_writes_a_table_that_does_as_well_as_the_network(kiss, run):
    cycle = "--set=schedule.cycle=60"
    report = json.loads(kiss("explain", run, "--slots=2000", cycle, "--table", "--json").stdout)
    assert report["network"]["throughput"] > 0.85
    for name in ("throughput", "fairness"):
        assert report["table"][name] == pytest.approx(report["network"][name], abs=0.03)
    again = simulate({"policy": "explained/table.json", "nodes": 4, "slots": 2000, "seed": 1})
    assert again["throughput"] == report["table"]["throughput"]
    assert "#define KISS_CYCLE 60\n" in Path("explained/table.h").read_text()


def test_the_table_does_not_apply_the_macs_rules_a_second_time(run):
    table = explain_policy(run, {"slots": 600, "mac.listen_before_talk": True}).table
    assert table.transmit["turn"][0] > 0.95


def test_a_cell_that_was_never_seen_takes_after_a_busier_one_or_is_silent():
    counts = {ScheduleLookup.cell([1, 0, -1]): np.array([995, 500])}
    cells = ScheduleLookup.distil(counts, NodeSettings(), ()).transmit
    assert cells.pop("turn") == [0.5] * 6 + [0] * 5
    assert not np.any(list(cells.values()))


def written(folder, **changes):
    """The table that the manual prints."""
    content = json.loads(examples("export.md", "json")[1]) | changes
    kept = {key: value for key, value in content.items() if value is not None}
    (folder / "table.json").write_text(json.dumps(kept))
    return folder / "table.json"


def test_the_table_in_the_manual_is_the_fixed_rule(tmp_path):
    network = {"nodes": 3, "slots": 600, "seed": 1, "traffic": "medium"}
    by_table = simulate(network | {"policy": str(written(tmp_path, mac={"queue": 1}))})
    by_rule = simulate(network | {"preset": "schedule", "policy": "schedule-table"})
    assert by_table["trace_sha256"] == by_rule["trace_sha256"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"busy_from": [0, 0.5]}, "busy_from: must start at -1"),
        ({"busy_from": [-1, 2]}, "busy_from.1: must be less than"),
        ({"busy_from": [-1]}, "transmit.no_turn must have 1 values"),
        ({"transmit": {"no_turn": [0, 0]}}, "transmit.turn must have 2 values"),
        ({"idle_from": [0]}, "unknown key 'idle_from'"),
        ({"formulation": None}, 'also needs "formulation": "schedule"'),
        ({"formulation": "mine.py:Mine"}, 'formulation: must be "schedule"'),
        ({"schedule": {"cycle": 1}}, "schedule.cycle"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_table(written(tmp_path, **changes))


def test_the_table_runs_under_no_other_formulation(tmp_path):
    with pytest.raises(InputError, match="cannot run under paced"):
        simulate({"policy": str(written(tmp_path)), "formulation": "paced", "slots": 5})
