"""A sweep starts its longest runs first."""

from pathlib import Path

import pytest

from kiss_lab.sweep import run_sweep
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand

NOTING = """
from node_agent import Action, Policy

class Noting(Policy):
    def __init__(self, context):
        super().__init__(context)
        with open("started", "a") as file:
            print(self.settings.options["name"], file=file)

    def choose(self, observation, slot):
        return Action.TX
"""


def test_long_runs_start_first_and_the_tables_keep_the_files_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("noting.py").write_text(NOTING)
    lengths = {"middling": 20, "short": 10, "long": 30}
    variants = {name: {"slots": slots, "options.name": name} for name, slots in lengths.items()}
    sweep = {"base": {"nodes": 1, "policy": "noting.py:Noting"}, "variants": variants}
    tables = run_sweep(sweep, "out", seeds=2, jobs=1)
    assert Path("started").read_text().split() == ["long"] * 2 + ["middling"] * 2 + ["short"] * 2
    assert tables.runs["variant"].to_pylist() == [name for name in lengths for _ in range(2)]
    assert tables.runs["seed"].to_pylist() == [1, 2] * 3


@pytest.mark.parametrize(
    ("quick", "slow"),
    [
        ({"nodes": 2}, {"nodes": 3}),
        ({"policy": "tdma", "nodes": 100}, {"preset": "paper", "nodes": 2}),
        ({"nodes": 20}, {"engine": "torch", "nodes": 2}),
        ({"nodes": 20}, {"policy": "dlma", "nodes": 2}),
        ({"preset": "paper", "learner.updates": 0}, {"preset": "lite"}),
        ({"groups": [{"nodes": 1}, {"nodes": 9, "join": 900}]}, {"nodes": 3}),
    ],
)
def test_the_estimate_counts_the_learner_and_the_time_on_the_channel(quick, slow):
    sweep = {"seeds": 1, "base": {"slots": 1000}, "variants": {"quick": quick, "slow": slow}}
    first, second = expand(read_definition(sweep, Changes())).jobs
    assert first.label == "slow, seed 1"
    assert first.cost > second.cost
