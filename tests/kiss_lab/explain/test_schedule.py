"""Explaining the preset `schedule`, from each kind of source and on each engine."""

import numpy as np
import onnx
import pytest

from kiss_lab import simulate
from kiss_lab.explain import explain_policy, explanation, frozen
from kiss_lab.explain.situations import SITUATIONS
from kiss_lab.explain.text import describe
from kiss_lab.runs.folder import open_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.runtime import ExportedNetwork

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
