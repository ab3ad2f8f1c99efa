import csv
import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.explain.c_header import size_in_bytes
from kiss_lab.explain.distil import distil
from kiss_lab.explain.visits import Visits, measured
from kiss_lab.settings.layers import gather
from node_agent.exported.method import method_of
from node_agent.exported.runtime import ExportedNetwork
from node_agent.policies.exported import ExportedPolicy
from node_agent.policies.table import LAST_SLOTS, LookupTable, read_table
from node_agent.settings import NodeSettings
from node_agent.types import Action, Observation


@pytest.fixture(scope="module")
def brief_run(tmp_path_factory):
    """Node 0 is a baseline, and one of the three learners leaves."""
    folder = tmp_path_factory.mktemp("brief") / "run"
    groups = [{"policy": "eb-aloha"}, {"nodes": 2}, {"leave": 20}]
    settings = {"preset": "lite", "traffic": "medium", "mac.max_retries": 5, "groups": groups}
    simulate({**settings, "slots": 60, "seed": 1}, folder)
    return folder


def test_a_known_rule_is_found_in_the_right_cells(brief_run, monkeypatch):
    def choose(self, observation, slot):
        ready = observation.idle >= 4 and observation.channel == 0
        return Action.TX if ready and self.rng.random() < 0.5 else Action.SENSE

    monkeypatch.setattr(ExportedPolicy, "choose", choose)
    found = explain_policy(brief_run, {"traffic": "saturated", "slots": 3000})
    states = found.as_dict()["states"]
    assert sum(state["visits"] for state in states) == 3 * 3000
    ready = [s for s in states if s["last_slot"] == "idle" and s["idle_from"] >= 4]
    sent = sum(state["transmissions"] for state in ready)
    assert sent == sum(state["transmissions"] for state in states)
    assert sent / sum(state["visits"] for state in ready) == pytest.approx(0.5, abs=0.04)
    assert found.with_table["throughput"] == pytest.approx(
        found.with_network["throughput"], abs=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["lite", "adaptive"])
def test_the_table_of_a_trained_policy_shares_the_channel_as_it_does(tmp_path, preset):
    settings = {"nodes": 10, "slots": 6000, "seed": 1, "engine": "fused", "preset": preset}
    simulate(settings, tmp_path / "run")
    found = explain_policy(tmp_path / "run", {"slots": 3000})
    assert found.with_network["throughput"] > 0.3
    assert found.with_table["throughput"] == pytest.approx(
        found.with_network["throughput"], abs=0.05
    )
    assert found.with_table["fairness"] > 0.9
    assert size_in_bytes(found.table) <= 678


def test_the_command_writes_a_table_that_runs_as_it_reported(kiss, brief_run, tmp_path):
    result = kiss("explain", brief_run, "--slots", 200, "--json")
    report, out = json.loads(result.stdout), tmp_path / "explained"
    assert (report["node"], report["nodes"], report["traffic"]) == ("1", 3, "medium")
    assert json.loads((out / "explanation.json").read_text()) == report
    assert (out / "policy.png").read_bytes().startswith(b"\x89PNG")
    with (out / "states.csv").open() as file:
        assert sum(int(row["visits"]) for row in csv.DictReader(file)) == 3 * 200
    assert read_table(out / "table.json").mac.max_retries == 5

    again = {"nodes": 3, "slots": 200, "seed": 1, "traffic": "medium", "traffic.rate": 0.3 / 4}
    summary = simulate({**again, "policy": str(out / "table.json")})
    for name in ("throughput", "fairness", "attempt_probability", "delay_mean"):
        assert summary[name] == report["table"][name]

    assert "--force" in kiss("explain", brief_run).stderr
    text = kiss("explain", brief_run, "--slots", 1, "--force").stdout
    assert "With no frame" in text
    assert "lookup table" in text


def test_a_checkpoint_and_its_export_are_explained_alike(kiss, brief_run, tmp_path):
    kiss("export", brief_run, "--node", 2, "-o", "policy.onnx")
    settings = {"nodes": 2, "slots": 100, "traffic": "saturated"}
    from_file = explain_policy(tmp_path / "policy.onnx", settings)
    checkpoint = explain_policy(brief_run / "nodes/2/checkpoint.safetensors", settings)
    assert from_file.as_dict() == checkpoint.as_dict()
    rules = ExportedNetwork(tmp_path / "policy.onnx").description.node_rules
    assert (
        rules.keys() - {"network", "formulation", "options", "schedule", "robust"}
        <= LookupTable.model_fields.keys()
    )


def test_a_folder_with_no_trace_as_from_the_radio_is_explained_and_exported(kiss, brief_run):
    shutil.copytree(brief_run, "radio", ignore=shutil.ignore_patterns("trace.*"))
    result = kiss("explain", "radio", "--slots", 20, "--json")
    assert json.loads(result.stdout)["nodes"] == 4
    assert "no trace" in result.stderr
    assert kiss("export", "radio", "-o", "policy.onnx").code == 0


def test_traffic_settings_outrank_the_nodes_own_and_keep_the_rest(tmp_path):
    traffic = {"kind": "bursty", "sigma": 1.0}
    simulate({"nodes": 2, "slots": 5, "seed": 1, "traffic": traffic}, tmp_path / "run")
    (tmp_path / "arrivals.csv").write_text("slot,node\n1,0\n1,1\n")

    def watched(changes):
        found = explain_policy(tmp_path / "run", {"slots": 5, "traffic": changes})
        return found.plan.nodes[0].settings.traffic

    loaded = watched({"load": 0.8})
    assert (loaded.kind, loaded.rate, loaded.sigma) == ("bursty", 0.4, 1.0)
    assert watched({"kind": "low"}).rate == 0.05
    assert watched({"file": str(tmp_path / "arrivals.csv")}).kind == "csv"


@pytest.mark.parametrize(("preset", "wait"), [("lite", "idle_count"), ("adaptive", "urgency")])
def test_each_file_says_what_its_idle_bins_count_under_any_name(kiss, preset, wait):
    simulate({"preset": preset, "nodes": 1, "slots": 5, "seed": 1}, "run")
    kiss("export", "run", "-o", "policy.onnx")
    source, out = Path("policy.onnx").rename(os.fsdecode(b"\xe9:1.onnx")), Path("2026-01-02T03:04")
    result = kiss("explain", source, "--nodes", 1, "--slots", 5, "-o", out)
    assert "in 1 node:" in result.stdout
    assert json.loads((out / "explanation.json").read_text())["idle_from_counts"] == wait
    for text in read_table(out / "table.json").description, (out / "table.h").read_text():
        assert ("urgency times 3" in text) == (wait == "urgency")


@pytest.mark.parametrize("out", ["file/out", "a" * 300, "taken"], ids=len)
def test_an_output_that_cannot_be_written_is_found_first(kiss, out):
    Path("file").touch()
    Path("taken/table.h").mkdir(parents=True)
    result = kiss("explain", "no-such-run", "-o", out, "--force")
    assert result.code == 2
    assert f"cannot write {out}" in result.stderr


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("learner.gamma=0.1", "learner.gamma has no effect"),
        ("preset=paper", "preset has no effect"),
        ("agent.checkpoint_s=5", "agent.checkpoint_s has no effect"),
        ("mac.pacing.enabled=true", "made with mac.pacing.enabled=false"),
        ("channel.frame_loss=0.1", None),
    ],
)
def test_a_setting_takes_effect_or_is_warned_of(capsys, brief_run, setting, warning):
    explain_policy(brief_run, gather(None, {"slots": 5}, [setting]), node=1)
    logged = capsys.readouterr().err
    assert warning in logged if warning else not logged


def test_explaining_never_loads_torch(brief_run):
    code = (
        "import sys; from kiss_lab.explain import explain_policy; "
        "explain_policy(sys.argv[1], {'slots': 5}); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, brief_run], timeout=300).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--node", "0"], "ran the policy eb-aloha"),
        (["--node", "9"], "no node '9'"),
        (["--slots", "0"], "slots"),
        (["--nodes", "1000000"], "nodes"),
        (["--set", "policy=tdma"], "`policy` cannot be set"),
        (["--set", "traffic=5"], "traffic"),
        (["--traffic", "lwo"], "traffic.kind"),
    ],
)
def test_a_wrong_call_names_its_cause_and_writes_nothing(
    kiss, brief_run, tmp_path, arguments, cause
):
    result = kiss("explain", brief_run, *arguments)
    assert result.code == 2
    assert cause in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_rare_cell_is_marked_and_takes_after_its_neighbours():
    visits = Visits.empty(method_of(NodeSettings()).wait)
    for count in range(1000):
        visits.add(Observation(1, 0, 0, 6, Action.SENSE), count % 5 == 0)
    visits.add(Observation(1, 1, 0, 6, Action.SENSE), True)
    visits = visits.binned()
    assert (visits.retries_from, visits.idle_from) == ([0], [0, 6])
    common, rare, *_ = measured(visits.with_frame)[:, 0, 1]
    assert common == 0.2
    assert np.isnan(rare)
    cells = distil(visits, NodeSettings(), "").with_frame
    assert [cells[last][0][1] for last in LAST_SLOTS] == pytest.approx(
        [0.2, 1 / 3, 0.2, 0.2], abs=0.002
    )


def test_a_disk_that_fills_up_leaves_no_file_so_the_command_can_run_again(kiss, brief_run):
    write_bytes = Path.write_bytes

    def until_the_figure(path, data):
        if "policy.png" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, data)

    with mock.patch.object(Path, "write_bytes", until_the_figure):
        failed = kiss("explain", brief_run, "--slots=50")
    assert "policy.png: No space left" in failed.stderr
    assert not list(Path("explained").iterdir())
    assert kiss("explain", brief_run, "--slots=50").code == 0
