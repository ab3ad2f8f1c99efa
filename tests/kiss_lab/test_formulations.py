"""A user's formulation, wherever a policy can go."""

import copy
import csv
import json
import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.explain.features import FeatureVisits
from kiss_lab.report.weight_figures import posterior_of
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.effects import describe_unused
from kiss_lab.settings.layers import gather, with_values
from kiss_lab.sweep import run_sweep
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from kiss_lab.sweep.inputs import input_files
from node_agent import Formulation, check_policy
from node_agent.exported.method import Method
from node_agent.exported.runtime import ExportedNetwork
from node_agent.methods.paced.formulation import PacedFormulation
from node_agent.settings import NodeSettings
from node_agent.settings.plugins import FORMULATIONS
from node_agent.settings.presets import PRESETS
from node_agent.station import Station
from tests.documents import examples

PATIENCE = examples("policies.md", "python")[0]
RELEASED = Path(__file__).parents[1] / "compatibility/0.1.0"
WIDE = """
from node_agent import Formulation

class Wide(Formulation):
    def __init__(self, context):
        super().__init__(context)
        self.features = {f"=x{i}": "A ramp." for i in range(self.settings.options.get("width", 3))}
    def reward(self, slot):
        return float(slot.sent)
    def observe(self, slot):
        return [(slot.idle_count + slot.result + i) % 7 / 7 for i in range(len(self.features))]
"""
SHORT = {"nodes": 2, "slots": 120, "seed": 1}
OWN = {"formulation": "wide.py:Wide"}
RUN = ["run", "--nodes=2", "--slots=30", "--seed=1", "--in-process"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("patience.py").write_text(PATIENCE)
    Path("wide.py").write_text(WIDE)


def plan_of(settings):
    return plan_run(with_values({}, settings))


@pytest.mark.slow
def test_the_example_on_the_page_is_short_and_learns(kiss):
    assert len(PATIENCE.splitlines()) <= 40
    for line in examples("policies.md", "sh")[0].splitlines():
        result = kiss(*shlex.split(line)[1:])
        assert result.code == 0, result.stderr
    assert "It transmits most when waited is" in result.stdout
    learned = json.loads(Path("trained/summary.json").read_text())
    assert learned["throughput"] > 0.35
    assert learned["fairness"] > 0.95
    control = {"formulation": "patience.py:Patience", "slots": 6000, "seed": 1}
    assert simulate(control | {"learner.updates": 0})["throughput"] < 0.2


@pytest.mark.parametrize("width", [1, 10, 32])
def test_the_width_reaches_the_export_the_report_and_the_explanation(kiss, width):
    simulate(SHORT | OWN | {"options.width": width}, "run")
    names = [f"=x{index}" for index in range(width)]
    assert kiss("export", "run", "-o", "p.onnx").code == 0
    about = json.loads(Path("p.json").read_text())
    assert [column["name"] for column in about["columns"]] == names
    assert (about["formulation"], about["format_version"]) == ("wide.py:Wide", 2)
    assert about["inputs"]["history"]["shape"][2] == width
    assert about["inputs"]["noise"]["shape"] == [ExportedNetwork(Path("p.onnx")).noise_size]
    posterior = posterior_of(open_checkpoint(Path("run"), None))
    assert (
        sum(len(span) for spans in posterior.layers.values() for span in spans)
        == posterior.mean.size
    )
    # The file brings the option that sets the width.
    explained = explain_policy("p.onnx", OWN | {"nodes": 2, "slots": 20}).as_dict()
    assert list(explained["features"]) == names
    assert sum(row["visits"] for row in explained["states"]) == width * 2 * 20


@pytest.mark.parametrize("width", [1, 10, 32])
def test_an_export_gives_the_q_values_of_the_network(kiss, width):
    import torch

    from node_agent.learner.network import QNetwork

    simulate(SHORT | OWN | {"options.width": width}, "run")
    kiss("export", "run", "-o", "p.onnx", "--mean")
    saved, exported = open_checkpoint(Path("run"), None), ExportedNetwork(Path("p.onnx"))
    history = np.random.default_rng(1).standard_normal(exported.history_shape, np.float32)
    weights = torch.tensor(saved.state["policy"]["mean"])
    expected = QNetwork(saved.settings.network, width)(weights, torch.tensor(history), None)
    np.testing.assert_allclose(exported.q_values(history, None), expected, atol=1e-4)


def test_a_file_never_imports_the_formulation_that_it_names(kiss):
    simulate(SHORT | OWN, "run")
    Path("wide.py").write_text("open('imported', 'w')")
    for arguments, code in [
        (["export", "run", "-o", "p.onnx"], 0),
        ([*RUN, "--policy=p.onnx"], 2),
        (["explain", "run"], 2),
    ]:
        command = [sys.executable, "-m", "kiss_lab", *arguments]
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == code, result.stderr
        assert ("pass it with --set formulation=" in result.stderr) == bool(code)
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("policy", "formulation", "cause"),
    [
        ("p.onnx", "patience.py:Patience", "gives ['waited', 'busy']"),
        ("p.onnx", "paper", "trained with the formulation 'wide.py:Wide'"),
        (RELEASED / "policy.onnx", "wide.py:Wide", "trained with the formulation 'paced'"),
        (RELEASED / "table.json", "wide.py:Wide", "table of the paced formulation"),
    ],
)
def test_a_file_policy_refuses_other_features(kiss, policy, formulation, cause):
    simulate(SHORT | OWN, "run")
    kiss("export", "run", "-o", "p.onnx")
    result = kiss(*RUN, "--policy", policy, "--set", f"formulation={formulation}")
    assert (result.code, cause in result.stderr) == (2, True), result.stderr


@pytest.fixture
def built_in(monkeypatch, tmp_path):
    """A further built-in formulation, and a preset that names it."""
    monkeypatch.setitem(FORMULATIONS.built_in, "wide", f"{tmp_path}/wide.py:Wide")
    monkeypatch.setitem(PRESETS, "wide", PRESETS["lite"] | {"formulation": "wide"})


@pytest.mark.parametrize("preset", ["paper", "adaptive", "wide"])
@pytest.mark.parametrize("trained", ["paper", "paced", "wide"])
def test_a_file_brings_its_built_in_formulation_whatever_the_preset(
    kiss, built_in, trained, preset
):
    simulate({"nodes": 1, "slots": 5, "preset": "lite", "formulation": trained}, "run")
    kiss("export", "run", "-o", "p.onnx")
    settings = plan_of({"policy": "p.onnx", "preset": preset}).nodes[0].settings
    assert Station("0", 1, settings).observer.name == trained


@pytest.mark.parametrize(
    "settings",
    [
        OWN,
        {"preset": "wide"},
        {"preset": "wide", "groups": [{}, {"preset": "adaptive"}]},
        {"preset": "wide", "formulation": "wide", "groups": [{}, {"preset": "adaptive"}]},
        {"groups": [{}, OWN, {"preset": "wide"}]},
    ],
)
def test_a_stored_run_repeats(built_in, settings):
    settings = settings | {"slots": 5, "seed": 1}
    simulate(settings, "run")
    assert plan_run(gather(Path("run/settings.toml"))).nodes == plan_of(settings).nodes


def test_a_path_counts_from_the_scenario_and_is_an_input_of_a_sweep(tmp_path):
    Path("sub").mkdir()
    Path("sub/s.toml").write_text('formulation = "a.py:A"\n[[groups]]\nformulation = "b.py:B"')
    files = input_files(gather(Path("sub/s.toml")))
    assert files == [tmp_path / "sub/a.py", tmp_path / "sub/b.py"]


def test_a_class_and_an_entry_point_name_a_formulation(tmp_path, monkeypatch):
    assert plan_of({"formulation": PacedFormulation}).settings.formulation == "paced"
    Path("installed_wide.py").write_text(WIDE)
    record = Path("wide-1.0.dist-info")
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: wide\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[kiss_mac.formulations]\nmine = installed_wide:Wide")
    monkeypatch.syspath_prepend(tmp_path)
    names = ["mine", FORMULATIONS.load("mine"), "wide.py:Wide"]
    assert len({simulate(SHORT | {"formulation": each})["trace_sha256"] for each in names}) == 1
    assert len(check_policy("mine")) == 4


def test_a_sweep_ships_a_local_class_and_knows_it_by_its_code():
    def sweep_with(worth):
        class Local(Formulation):
            features = dict(sent="1 after transmitting.")  # noqa: C408, RUF012

            def reward(self, slot):
                return worth * slot.sent

            def observe(self, slot):
                return [slot.sent]

        # Exploring must be over by the second half, which is the part that is measured.
        base = {"formulation": Local, "nodes": 1, "slots": 600, "learner.epsilon_decay": 0.98}
        return run_sweep({"base": base, "seeds": 1}, "sweep", jobs=1).runs.to_pylist()[0]

    assert sweep_with(1)["throughput"] > 0.9 > 0.1 > sweep_with(-1)["throughput"]


def test_a_sweep_knows_a_formulation_by_its_file():
    def run_id():
        return expand(read_definition({"base": OWN}, Changes())).jobs[0].id

    before = run_id()
    assert run_id() == before
    Path("wide.py").write_text(WIDE.replace("7", "8"))
    assert run_id() != before


def test_daemons_give_the_same_run(kiss):
    flags = ["run", "--nodes=2", "--slots=80", "--seed=1", "--set=formulation=wide.py:Wide"]
    runs = [kiss(*flags, "--json", *more) for more in (["--out=a"], ["--out=b", "--in-process"])]
    assert len({json.loads(run.stdout)["trace_sha256"] for run in runs}) == 1


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"formulation": "paper", "mac.pacing.enabled": True}, "`formulation` takes its place"),
        ({"formulation": "paper", "reward.late": -1}, "not read by the formulation paper"),
        ({"formulation": "paced", "reward.grace": 3}, "not read by the formulation paced"),
        ({"formulation": "paced", "policy": "tdma"}, "not read by the policy tdma"),
        ({"formulation": "paper", "reward.grace": 3}, None),
        ({"formulation": "paced", "preset": "lite", "mac.pacing.gain": 0.1}, None),
        (OWN | {"reward.grace": 3, "reward.late": -1}, None),
    ],
)
def test_a_setting_with_no_effect_is_warned_of(settings, warning):
    lines = describe_unused(plan_of(settings).verdicts("kiss run"))
    assert [line.partition(": ")[2] for line in lines] == ([warning] if warning else [])


def test_an_option_that_the_formulation_reads_has_an_effect(kiss):
    options = ["--set=options.width=2", "--set=options.widht=2"]
    warnings = kiss(*RUN, "--set=formulation=wide.py:Wide", *options).stderr
    assert "options.widht has no effect" in warnings
    assert "options.width has no effect" not in warnings


def test_explain_writes_rows_by_feature_and_refuses_a_table(kiss):
    simulate(SHORT | OWN, "run")
    call = ["explain", "run", "--slots=100", "--set=formulation=wide.py:Wide"]
    refused = kiss(*call, "--table")
    assert (refused.code, Path("explained").exists()) == (2, False)
    assert "paper or the paced formulation" in refused.stderr
    assert "=x2: A ramp." in kiss(*call).stdout
    written = {path.name for path in Path("explained").iterdir()}
    assert written == {"policy.png", "policy.svg", "states.csv", "explanation.json"}
    rows = csv.DictReader(Path("explained/states.csv").read_text().splitlines())
    assert {row["feature"] for row in rows} == {"'=x0", "'=x1", "'=x2"}
    with pytest.raises(InputError, match="lookup table"):
        explain_policy("run", OWN | {"slots": 5}).table  # noqa: B018


def test_many_values_of_a_feature_share_bins_of_equal_weight():
    visits = FeatureVisits({"ramp": ""}, Method(NodeSettings()))
    for value in range(800):
        visits.add([value], value >= 650)
    (ramp,) = visits.binned()
    assert ramp.ranges == [(start, start + 99) for start in range(0, 800, 100)]
    assert ramp.counts.tolist() == [[100, 0]] * 6 + [[100, 50], [100, 100]]


def test_the_environment_observes_the_features_and_its_copies_go_on_alike():
    api_test = pytest.importorskip("pettingzoo.test").parallel_api_test
    from kiss_lab.pettingzoo_env import parallel_env

    env = parallel_env({"slots": 30, "groups": [OWN, {"formulation": "patience.py:Patience"}, {}]})
    assert [space.shape for space in env.observation_spaces.values()] == [(3,), (2,), (5,)]
    api_test(env)
    env.reset(seed=1)
    actions = {"node_0": 0, "node_1": 1, "node_2": 1}
    env.step(actions)
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer).step({actions})[:2])"
    elsewhere = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(env))
    assert elsewhere.decode().strip() == str(copy.deepcopy(env).step(actions)[:2])
    assert elsewhere.decode().strip() == str(env.step(actions)[:2])


def test_the_finished_runs_of_a_released_sweep_keep_their_identities():
    jobs = expand(read_definition(RELEASED / "sweep.toml", Changes())).jobs
    stored = " ".join(path.name for path in (RELEASED / "sweep").rglob("*"))
    assert [job.id in stored for job in jobs] == [True] * 4
