"""A user's torch module inside the Bayesian learner."""

import json
import shlex
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.explain import explain_policy
from kiss_lab.report.weight_figures import posterior_of
from kiss_lab.runs.folder import open_checkpoint
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import with_values
from kiss_lab.sweep import run_sweep
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.description import SETTINGS_KEY
from node_agent.exported.runtime import ExportedNetwork
from node_agent.learner.selection import load_model
from node_agent.station import Station
from slot_protocol import Result
from tests.documents import examples

GRU = examples("learner.md", "python")[0]
OWN = {"network.model": "gru.py:Gru", "network.history": 10}
SHORT = {"nodes": 2, "slots": 60, "seed": 1}
# A weight used twice, one never used, a scalar, and constants of three kinds.
ODD = """
import torch
from torch import nn

class Odd(nn.Module):
    def __init__(self, features, settings):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.0))
        self.frozen = nn.Linear(features, 4).requires_grad_(False)
        self.register_buffer("places", torch.randn(settings.history, 4))
        self.mix = torch.randn(4, 4)
        self.block = nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True)
        self.lstm = nn.LSTM(4, 4, 2, batch_first=True)
        self.first, self.second, self.unused = (nn.Linear(4, 4) for _ in range(3))
        self.second.weight = self.first.weight
        self.head = nn.Linear(4, 2)

    def forward(self, histories):
        tokens = self.block(self.frozen(histories) @ self.mix + self.places)
        last = self.lstm(tokens)[0][:, -1]
        return self.head(self.second(self.first(last).tanh())) * self.gain.exp()
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gru.py").write_text(GRU)
    Path("odd.py").write_text(ODD)


def station_of(settings, seed=1):
    return Station("0", seed, plan_run(with_values({}, settings)).nodes[0].settings)


def play(station, slots):
    """Alone on a channel, where sending always pays."""
    sent = []
    for slot in range(slots):
        sent.append(station.act(slot).transmit)
        station.apply_feedback(Result.ACK if sent[-1] else Result.IDLE)
        station.train(station.policy.owed_updates)
    return sent


def test_the_example_on_the_page_is_short_and_works_as_printed(kiss):
    commands = examples("learner.md", "sh")[0].splitlines()
    assert len(GRU.splitlines()) + len(commands) <= 30
    for line in commands:
        result = kiss(*shlex.split(line)[1:])
        assert result.code == 0, result.stderr
    posterior = posterior_of(open_checkpoint(Path("trained")))
    sizes = {name: sum(map(len, spans)) for name, spans in posterior.layers.items()}
    assert sizes == {"gru": 3 * 16 * (5 + 16 + 2), "head": 2 * 17}
    explained = explain_policy("gru.onnx", SHORT)
    assert explained.network_bytes == 8 * posterior.mean.size
    described = json.loads(Path("gru.json").read_text())
    assert described["inputs"]["noise"]["shape"] == [posterior.mean.size]


@pytest.mark.parametrize(("reward", "sends"), [(1.0, True), (-1.0, False)])
def test_it_learns_what_pays(reward, sends):
    quick = {"learner.epsilon_decay": 0.97, "learner.update_every": 1, "learner.gamma": 0}
    station = station_of(OWN | quick | {"learner.learning_rate": 0.01})
    for _ in range(150):
        action = station.policy.decide()
        station.policy.store(action, Result.IDLE, reward * (action == 0), [1, 0, 0, 0, 1], None)
        station.train(station.policy.owed_updates)
    assert sum((station.policy.decide() == 0) == sends for _ in range(50)) >= 45


def test_a_node_goes_on_exactly_from_its_checkpoint():
    own, path = {"network.model": "odd.py:Odd", "learner.epsilon": 0}, Path("saved")
    first = station_of(own)
    play(first, 40)
    save_checkpoint(first, path)
    torch.manual_seed(99)
    second, untouched = station_of(own, seed=2), torch.get_rng_state()
    assert not np.array_equal(*(station_of(own, seed).policy.save()["mean"] for seed in (1, 2)))
    resume(second, read_checkpoint(path), path)
    assert play(first, 30) == play(second, 30)
    assert np.array_equal(first.policy.save()["mean"], second.policy.save()["mean"])
    assert torch.equal(untouched, torch.get_rng_state())


@pytest.mark.parametrize("model", ["gru.py:Gru", "odd.py:Odd"])
def test_an_export_gives_the_q_values_of_the_module_under_the_same_noise(model):
    simulate(SHORT | OWN | {"network.model": model}, "run")
    saved, rng = open_checkpoint(Path("run")), np.random.default_rng(1)
    file = export_model(saved, model=model)
    onnx.checker.check_model(file)
    assert [opset.domain for opset in file.opset_import] == [""]
    exported = ExportedNetwork(Path("p.onnx"), file.SerializeToString())
    histories = rng.standard_normal((7, 10, 5), np.float32)
    noise, learned = rng.standard_normal(exported.noise_size, np.float32), saved.state["policy"]
    weights = torch.tensor(learned["mean"] + np.exp(learned["log_std"]) * noise)
    wanted = load_model(saved.settings.network, 5)(weights, torch.tensor(histories))
    assert exported.q_values(histories, noise) == pytest.approx(wanted.numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("preset", "flags"),
    [("lite", ["--mean"]), ("adaptive", ["--stateful"]), ("robust", ["--stateful"])],
)
def test_each_kind_of_export_runs_without_the_code(kiss, preset, flags):
    simulate(SHORT | OWN | {"preset": preset, "network.width": 7}, "run")
    result = kiss("export", "run", "--model=gru.py:Gru", "-o", "p.onnx", *flags)
    assert result.code == 0, result.stderr
    Path("gru.py").unlink()
    assert simulate(SHORT | {"policy": "p.onnx"})["complete"]
    assert explain_policy("p.onnx", SHORT).with_network["complete"]


def test_no_file_loads_the_code_that_it_names(kiss):
    Path("patience.py").write_text("".join(examples("policies.md", "python")))
    patience, canary = "patience.py:Patience", f"{Path('canary.py').absolute()}:Gru"
    Path("canary.py").write_text("open('ran', 'w')\n" + GRU)
    station = station_of(OWN | {"formulation": patience})
    network = station.settings.network.model_copy(update={"model": canary})
    station.settings = station.settings.model_copy(update={"network": network})
    save_checkpoint(station, Path("saved"))
    for command in (["export", "saved", "-o", "p.onnx"], ["explain", "saved"]):
        result = kiss(*command)
        assert (result.code, "kiss export --model" in result.stderr) == (2, True)
    assert posterior_of(read_checkpoint(Path("saved"))).layers.keys() == {"gru", "head"}
    with pytest.raises(InputError, match=r"saved with network\.model"):
        resume(station_of({"formulation": patience}), read_checkpoint(Path("saved")), Path("saved"))
    export_model(
        read_checkpoint(Path("saved")), stateful=True, formulation=patience, model="gru.py:Gru"
    )

    simulate(SHORT, "run")
    file = export_model(open_checkpoint(Path("run")), mean=True)
    entry = next(each for each in file.metadata_props if each.key == SETTINGS_KEY)
    settings = json.loads(entry.value)
    assert "model" not in settings["network"]  # which earlier releases would refuse
    settings["network"]["model"] = canary
    entry.value = json.dumps(settings)
    onnx.save(file, "p.onnx")
    simulate(SHORT | {"policy": "p.onnx"}, "again")
    explain_policy("p.onnx", SHORT)
    assert "canary" not in Path("again/settings.toml").read_text()
    assert not Path("ran").exists()


LAST = "return self.head(outputs[:, -1])"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Gru(nn.Module)", "Gru", "is not a subclass of torch.Module"),
        ("features, settings)", "features)", "cannot be made as Gru(features, settings)"),
        ("GRU(features,", "GRU(3,", "fails on histories of shape (batch, 2, 5)"),
        ("def forward", "def other", "forward"),
        (LAST, "return self.gru(histories)", "returns a tuple"),
        (LAST, "return self.head(outputs)", "returns the shape (3, 2, 2)"),
        (LAST, f"{LAST} / 0", "not finite"),
        (LAST, f"{LAST}.detach()", "no gradient"),
        (LAST, f"{LAST}.squeeze()", "alone than in a batch"),
        (", batch_first=True", "", "batch_first=True"),
        (LAST, "return self.head(nn.Dropout()(outputs[:, -1]))", "draws random numbers"),
        (
            "nn.Linear(settings.width, 2)",
            "nn.Sequential(nn.Linear(16, 2), nn.BatchNorm1d(2))",
            "call to call",
        ),
        (LAST, f"self.n = getattr(self, 'n', 0) + 1; {LAST} * self.n", "call to call"),
        ("width, 2)", "width, 2).double()", "must make head.weight float32"),
        ("width, 2)", "width, 2); self.requires_grad_(False)", "has 0 weights"),
        ("width, 2)", "width, 2); nn.init.constant_(self.head.bias, id(self) % 9973)", "same seed"),
    ],
)
def test_a_wrong_module_is_refused_before_the_run(kiss, old, new, cause):
    Path("gru.py").write_text(GRU.replace(old, new))
    result = kiss("run", "--set", "network.model=gru.py:Gru", "--out=run")
    assert result.code == 2
    assert cause in result.stderr
    assert not Path("run").exists()


def test_other_code_or_another_engine_is_refused(kiss):
    simulate(SHORT | OWN, "run")
    Path("other.py").write_text(GRU.replace("GRU", "LSTM"))
    branch = "return self.head(outputs[:, -1]) * (1 if histories.sum() < 500 else 2)"
    Path("branching.py").write_text(GRU.replace(LAST, branch))
    simulate(SHORT, "plain")
    for run, model, cause in (
        ("run", "other.py:Gru", "has gru.weight_ih_l0 [64, 5] where the saved learner has"),
        ("run", "branching.py:Gru", "its graph gives other Q-values"),
        ("plain", "gru.py:Gru", "leave --model out"),
    ):
        result = kiss("export", run, "--model", model, "-o", "p.onnx")
        assert (result.code, cause in result.stderr) == (2, True), result.stderr
    with pytest.raises(InputError, match="it runs the transformer"):
        simulate(SHORT | OWN | {"engine": "fused"})


def test_a_sweep_finds_the_file_beside_it_and_notices_an_edit(monkeypatch):
    sweep = Path("sweep.toml").absolute()
    sweep.write_text("seeds = 1\ngrid.network.model = ['Transformer', 'gru.py:Gru']")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")

    def ids():
        return [cell.jobs[0].id for cell in expand(read_definition(sweep, Changes())).cells]

    before = ids()
    sweep.with_name("gru.py").write_text(GRU + "# edited")
    assert [old == new for old, new in zip(before, ids(), strict=True)] == [True, False]


def test_a_class_from_a_script_runs_in_a_sweep_as_its_file_does_alone():
    exec(GRU, names := {"__name__": "__main__"})
    base = {"nodes": 2, "slots": 60, "network.history": 10, "network.model": names["Gru"]}
    (run,) = run_sweep({"base": base}, "out", seeds=1).runs.to_pylist()
    assert run["trace_sha256"] == simulate(SHORT | OWN)["trace_sha256"], run["error"]
