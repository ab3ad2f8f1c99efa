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
from kiss_lab.run_folder import open_checkpoint
from node_agent.exported.model import export_model
from node_agent.learner.layout import dropout_count
from node_agent.learner.network import QNetwork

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
    expected = QNetwork(network)(torch.tensor(weights), torch.tensor(inputs["history"]), dropout)

    (actual,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, inputs)
    np.testing.assert_allclose(actual, expected.numpy(), atol=2e-5)


def test_a_node_takes_its_rules_from_the_file_and_never_loads_torch(kiss, tmp_path):
    checkpoint_of({"network.history": 3, "mac.max_retries": 2}, tmp_path / "trained")
    assert kiss("export", "trained", "-o", "policy.onnx").code == 0
    metadata = {entry.key: entry.value for entry in onnx.load("policy.onnx").metadata_props}
    assert json.loads(metadata["kiss.settings"])["network"]["history"] == 3

    script = (
        "import sys, kiss_lab, kiss_lab.cli, node_agent.service;"
        "kiss_lab.cli.build_app();"
        "kiss_lab.simulate({'policy': 'policy.onnx', 'nodes': 2, 'slots': 50}, 'frozen');"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
    frozen = open_checkpoint(tmp_path / "frozen", "1")
    assert frozen.settings.mac.max_retries == 2


def test_the_example_on_the_page_runs(kiss, tmp_path):
    checkpoint_of({"preset": "lite"}, tmp_path / "trained")
    kiss("export", "trained", "-o", "policy.onnx")
    page = (Path(__file__).parents[2] / "docs/onnx.md").read_text()
    names = {}
    exec(page.partition("```python\n")[2].partition("```")[0], names)
    assert {names["should_transmit"]([1, 0, 0, idle, 1]) for idle in range(50)} <= {True, False}
    assert names["history"][0, -1, 3] == 49


def test_foreign_files_are_named(kiss, tmp_path):
    model = export_model(checkpoint_of({}, tmp_path / "trained"))
    del model.metadata_props[:]
    onnx.save(model, "foreign.onnx")
    Path("text.onnx").write_text("hello")
    for name, cause in [("foreign", "not one that `kiss export` wrote"), ("text", "not an ONNX")]:
        result = kiss("run", "--policy", f"{name}.onnx")
        assert result.code == 2
        assert cause in result.stderr
