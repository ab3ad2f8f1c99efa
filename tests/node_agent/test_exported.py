import copy
import json
import subprocess
import sys
from pathlib import Path
from statistics import NormalDist

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.runs.plan import plan_run
from node_agent.checkpoint.export import export_model
from node_agent.exported.runtime import ExportedNetwork
from node_agent.learner.layout import dropout_count
from node_agent.learner.network import QNetwork
from node_agent.station import Station
from slot_protocol import Result
from tests.documents import examples

SHAPES = [
    {"preset": "lite"},
    {"preset": "paper"},
    {"network": {"layers": 3, "width": 6, "heads": 3, "feedforward": 7, "history": 4}},
    {"network": {"history": 1, "dropout": 0}},
]


def checkpoint_of(settings, folder):
    simulate({"nodes": 1, "slots": 10, "seed": 1} | settings, folder)
    return open_checkpoint(folder)


@pytest.mark.parametrize("settings", SHAPES, ids=str)
@pytest.mark.parametrize("mean", [False, True])
def test_onnxruntime_equals_torch_for_the_same_noise(settings, mean, tmp_path):
    checkpoint = checkpoint_of(settings, tmp_path)
    network, learned = checkpoint.settings.network, checkpoint.state["policy"]
    model = export_model(checkpoint, mean=mean)
    onnx.checker.check_model(model, full_check=True)
    assert not [node for node in model.graph.node if node.op_type.startswith("Random")]

    rng = np.random.default_rng(2)
    inputs = {"history": rng.integers(-1, 30, (7, network.history, 5)).astype(np.float32)}
    weights, dropout = learned["mean"], None
    if not mean:
        inputs["noise"] = rng.standard_normal(weights.size + dropout_count(network), np.float32)
        for_weights, for_dropout = np.split(inputs["noise"], [weights.size])
        weights = weights + np.exp(learned["log_std"]) * for_weights
        uniform = np.array([NormalDist().cdf(value) for value in for_dropout])
        factors = (uniform > network.dropout) / (1 - network.dropout)
        dropout = torch.tensor(factors, dtype=torch.float32).expand(7, -1)
    expected = QNetwork(network, 5)(torch.tensor(weights), torch.tensor(inputs["history"]), dropout)

    (actual,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, inputs)
    np.testing.assert_allclose(actual, expected.numpy(), atol=2e-5)


def test_a_node_takes_its_rules_from_the_file_and_never_loads_torch(kiss, tmp_path):
    checkpoint_of({"network.history": 3, "mac.max_retries": 2}, tmp_path / "trained")
    assert kiss("export", "trained", "-o", "policy.onnx").code == 0
    metadata = {entry.key: entry.value for entry in onnx.load("policy.onnx").metadata_props}
    assert json.loads(metadata["kiss.settings"])["network"]["history"] == 3

    script = (
        "import sys, kiss_lab, kiss_lab.cli, node_agent.daemon.service;"
        "kiss_lab.cli.build_app();"
        "kiss_lab.simulate({'policy': 'policy.onnx', 'nodes': 2, 'slots': 50}, 'frozen');"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
    frozen = open_checkpoint(tmp_path / "frozen", "1")
    assert frozen.settings.mac.max_retries == 2


@pytest.mark.parametrize("preset", ["lite", "turns"])
def test_the_example_on_the_page_decides_as_a_node_does(kiss, tmp_path, preset):
    simulate({"preset": preset, "nodes": 3, "slots": 600, "seed": 1}, tmp_path / "trained")
    kiss("export", "trained", "-o", "policy.onnx")
    host = {}
    exec(examples("export.md", "python")[-1], host)
    node = Station("0", 1, plan_run({"policy": "policy.onnx"}).nodes[0].settings)
    host["rng"] = copy.deepcopy(node.policy.rng)

    heard, decisions = np.random.default_rng(1).choice(3, 400, p=[0.7, 0.2, 0.1]), []
    for slot, others in enumerate(heard):
        decisions.append(host["should_transmit"](True))
        assert decisions[-1] == node.act(slot).transmit
        events = ["ack", "no_ack", "no_ack"] if decisions[-1] else ["idle", "success", "collision"]
        node.apply_feedback(Result[events[others].upper()])
        host["finish_slot"](events[others], True)
        host["observe"](True)
    assert set(decisions) == {True, False}


def test_every_node_has_a_name_of_its_own(tmp_path):
    nodes = export_model(checkpoint_of({}, tmp_path)).graph.node
    assert len({node.name for node in nodes} - {""}) == len(nodes)


def test_a_released_file_loads_where_unnamed_nodes_are_refused(monkeypatch):
    """As onnxruntime 1.20 and 1.21 do. .ci/check-lowest tries the real 1.20."""
    path = Path(__file__).parents[1] / "compatibility/0.1.0/policy.onnx"
    usual, open_session = ExportedNetwork(path), onnxruntime.InferenceSession

    def strict(data, *arguments, **keywords):
        names = [node.name for node in onnx.load_model_from_string(data).graph.node]
        if len(set(names)) < len(names):
            raise RuntimeError("two nodes with same node name")
        return open_session(data, *arguments, **keywords)

    monkeypatch.setattr(onnxruntime, "InferenceSession", strict)
    inputs = np.ones(usual.history_shape, np.float32), np.ones(usual.noise_size, np.float32)
    np.testing.assert_array_equal(ExportedNetwork(path).q_values(*inputs), usual.q_values(*inputs))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda model: setattr(model, "ir_version", 99), "IR version: 99"),
        (lambda model: setattr(model.graph.node[0], "op_type", "Novel"), "Novel"),
    ],
)
def test_a_whole_model_that_is_refused_gets_the_runtimes_reason(kiss, tmp_path, change, reason):
    model = export_model(checkpoint_of({}, tmp_path / "trained"))
    change(model)
    onnx.save(model, "policy.onnx")
    result = kiss("run", "--policy", "policy.onnx")
    assert result.code == 2
    assert f"onnxruntime {onnxruntime.__version__} cannot load" in result.stderr
    assert reason in result.stderr
    assert "damaged" not in result.stderr


def test_foreign_files_are_named(kiss, tmp_path):
    model = export_model(checkpoint_of({}, tmp_path / "trained"))
    del model.metadata_props[:]
    onnx.save(model, "foreign.onnx")
    Path("text.onnx").write_text("hello")
    for name, cause in [("foreign", "not one that `kiss export` wrote"), ("text", "not an ONNX")]:
        result = kiss("run", "--policy", f"{name}.onnx")
        assert result.code == 2
        assert cause in result.stderr
