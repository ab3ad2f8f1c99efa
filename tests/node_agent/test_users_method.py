"""A stateful export of a formulation of the user's own."""

import json
from pathlib import Path

import pytest

from kiss_lab import simulate
from tests.documents import examples

METHOD = examples("policies.md", "python")[1]
NAME = "patience.py:Patience"
EXPORT = ("export", "run", "--stateful", "-o", "node.onnx")


def train(method, slots=5, name=NAME):
    Path("patience.py").write_text(examples("policies.md", "python")[0] + method)
    settings = {"formulation": name, "options.step": 0.03, "nodes": 4, "slots": slots, "seed": 1}
    return simulate(settings, "run")


def test_the_file_runs_and_is_explained_without_the_users_code(kiss):
    live = train(METHOD, slots=3000)
    assert "differs" not in kiss(*EXPORT, "--formulation", NAME).stderr
    Path("patience.py").unlink()
    frozen = simulate({"policy": "node.onnx", "nodes": 4, "slots": 2000, "seed": 2})
    assert live["throughput"] > 0.3
    assert frozen["throughput"] == pytest.approx(live["throughput"], abs=0.06)
    report = json.loads(kiss("explain", "node.onnx", "--nodes=2", "--slots=200", "--json").stdout)
    assert list(report["features"]) == ["waited", "busy"]


def test_a_graph_that_parts_from_the_python_code_is_warned_of(kiss):
    train(METHOD.replace("1.4", "2"))
    assert "differs from its Python code" in kiss(*EXPORT, "--formulation", NAME).stderr


@pytest.mark.parametrize(
    ("method", "given", "cause"),
    [
        (METHOD, None, "name it again with --formulation"),
        ("", NAME, "give the class a `method`"),
        (METHOD + "class Child(Patience): pass", "patience.py:Child", "give the class a `method`"),
        (METHOD.replace("minimum(idle", "min(idle"), NAME, "use where()"),
        (METHOD.replace(", ~slot.idle", ""), NAME, "gives 1 features, and not 2"),
        (METHOD, "paper", "gives 5 features, and not 2"),
    ],
    ids=["unnamed", "no-hook", "inherited", "branch", "too-few", "another"],
)
def test_what_cannot_be_a_graph_is_refused_with_its_cause(kiss, method, given, cause):
    train(method)
    refused = kiss(*EXPORT, *(["--formulation", given] if given else []))
    assert (refused.code, Path("node.onnx").exists()) == (2, False)
    assert cause in " ".join(refused.stderr.split())
