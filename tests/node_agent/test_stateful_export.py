"""A stateful file against the Python node that it stands for."""

import json
from functools import cache
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.arithmetic import Graph, Tensor
from node_agent.exported.description import DESCRIPTION_KEY
from node_agent.mac.sensing import sensed
from node_agent.methods.schedule import formulation
from node_agent.settings.presets import PRESETS
from node_agent.station import Station
from node_agent.traffic.settings import TrafficSettings
from slot_protocol import Result

CASES = {name: {"preset": name} for name in PRESETS if name != "robust"} | {
    "restricted": {
        "preset": "lite",
        "mac": {"max_retries": 1, "listen_before_talk": True, "empty_transmissions": False},
        "network.history": 1,
    },
    "keeping": {"preset": "lite", "mac": {"max_retries": 1, "drop_at_retry_limit": False}},
    "odd": {"mac.pacing": {"turn": 2, "scale": 7, "slack": 1, "max_interval": 50}},
    "frames": {"preset": "turns", "mac.sensing": "frames"},
    "asleep": {"preset": "lite", "mac.sensing": "none"},
    "short-cycle": {"preset": "schedule", "schedule": {"cycle": 20, "gain": 0.1, "spare": 0.05}},
    "hidden": {"preset": "schedule", "schedule": {"cycle": 48, "hide": ["busy"]}},
}
# Each lasts for a stretch of slots. Together they take every rule through each of its branches.
CHANNELS = ("empty", "mixed", "mixed", "hidden", "tdma", "jammed", "empty")
STRETCH = 600
PATIENCE = 100  # so short that the backlogs on these channels outlast it


@pytest.fixture(scope="module")
def run_of(tmp_path_factory):
    @cache
    def run(case):
        folder = tmp_path_factory.mktemp(case) / "run"
        slots = 20 if case == "paper" else 600
        simulate({"nodes": 2, "slots": slots, "seed": 1, **CASES[case]}, folder)
        return folder

    return run


def opened(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def described(model):
    return json.loads(next(e.value for e in model.metadata_props if e.key == DESCRIPTION_KEY))


def parts(vector, spans):
    return {name: vector[span["start"] : span["end"]] for name, span in spans.items()}


def schedule_memory(node):
    """What lies behind the features, under the graph's names. It shows a slip sooner."""
    phases, share = node._phases.save(), node._share.save()
    return {
        "hold": phases["hold"],
        "used": phases["used"],
        "phase": phases["phase"],
        "failures": phases["failures"],
        "log_interval": share["log_interval"],
        **share["symptoms"],
        "credit": node._credit,
        "vacant": node._vacant,
        "waited": node._waited,
        "backlogged": node._backlogged,
        "mistakes": node._periodic._mistakes,
    }


def world(slot, sent, rng):
    kind = CHANNELS[slot // STRETCH]
    idle, success = {"mixed": (0.5, 0.35), "jammed": (0.02, 0.02)}.get(kind, (1, 0))
    draw = rng.random()
    heard = Result((draw > idle) + (draw > idle + success))
    if kind == "tdma" and slot % 7 < 2:
        heard = Result.SUCCESS if slot % STRETCH > 0.8 * STRETCH else Result.COLLISION
    if rng.random() < 0.02:
        return Result.MISSED
    if not sent:
        return heard
    return Result.ACK if heard is Result.IDLE and kind != "hidden" else Result.NO_ACK


@pytest.mark.slow
@pytest.mark.parametrize(("case", "mean"), [*((case, False) for case in CASES), ("adaptive", True)])
def test_the_graph_has_the_nodes_features_and_decisions_in_every_slot(
    run_of, monkeypatch, case, mean
):
    checkpoint = open_checkpoint(run_of(case), None)
    monkeypatch.setattr(formulation, "PATIENCE", PATIENCE)
    model = export_model(checkpoint, mean, stateful=True)
    onnx.checker.check_model(model, full_check=True)
    whole, network = opened(model), opened(export_model(checkpoint, mean))
    about, rng = described(model), np.random.default_rng(1)
    traffic = TrafficSettings(kind="medium", rate=0.6)
    settings = checkpoint.settings.model_copy(update={"traffic": traffic})
    node, lottery = None, SimpleNamespace(draw=lambda: lottery.value)
    monkeypatch.setattr(formulation, "RandomBlock", lambda *_: lottery)
    history = np.zeros((settings.network.history, len(about["columns"])), np.float32)
    state, result = np.zeros(about["inputs"]["state"]["shape"], np.float32), Result.MISSED
    decisions = []
    slots = range(len(CHANNELS) * STRETCH)
    for slot in (
        slots if "lottery" in about["noise_parts"] else slots[:: 20 if case == "paper" else 3]
    ):
        noise = rng.standard_normal(about["inputs"]["noise"]["shape"], np.float32)
        draws = parts(noise, about["noise_parts"])
        lottery.value = NormalDist().cdf(draws.get("lottery", [0])[0])
        if slot:
            heard, _ = sensed(settings.mac.sensing, result, None)
            report = node.mac.apply_feedback(decisions[-1], heard)
            node.observer.update(report)
            features = node.observer.values
            history = np.vstack([history[1:], features], dtype=np.float32)
        else:
            node = Station("0", 1, settings)
        feedback = {"result": [int(result)], "buffer": [int(node.mac.last_slot.has_frame)]}
        (transmit,), state = whole.run(None, {"state": state, "noise": noise, **feedback})
        kept = parts(state, about["state_parts"])["history"].reshape(history.shape)
        assert np.abs(kept - history).max() < 1e-3, slot
        if "lottery" in draws:
            memory = parts(state, about["state_parts"])
            for name, value in schedule_memory(node.observer.formulation).items():
                assert np.abs(memory[name] - value).max() < 1e-3, (slot, name)

        if NormalDist().cdf(draws["explore"][0]) < about["settings"]["epsilon"]:
            wanted = NormalDist().cdf(draws["explore_tx"][0]) < node.settings.learner.explore_tx
        else:
            inputs = {"history": kept[None]} | ({} if mean else {"noise": draws["network"]})
            tx, sense = network.run(None, inputs)[0][0]
            wanted = tx >= sense
        assert transmit == (wanted and node.mac.may_transmit()), slot
        decisions.append(bool(transmit))
        result = world(slot, transmit, rng)
    assert 5 < sum(decisions) < len(decisions) - 5


@pytest.mark.parametrize("flags", [(), ("--mean",)])
def test_the_file_has_four_inputs_and_two_outputs_as_described(kiss, run_of, tmp_path, flags):
    kiss("export", run_of("adaptive"), "--stateful", *flags, "-o", "node.onnx")
    session = opened(onnx.load(tmp_path / "node.onnx"))
    about = json.loads((tmp_path / "node.json").read_text())
    n, m = about["inputs"]["state"]["shape"], about["inputs"]["noise"]["shape"]
    assert [(x.name, x.type, x.shape) for x in session.get_inputs() + session.get_outputs()] == [
        ("state", "tensor(float)", n),
        ("result", "tensor(int64)", [1]),
        ("buffer", "tensor(int64)", [1]),
        ("noise", "tensor(float)", m),
        ("transmit", "tensor(bool)", [1]),
        ("next_state", "tensor(float)", n),
    ]
    assert (about["format_version"], about["results"]["MISSED"]) == (3, 5)
    assert ("network" in about["noise_parts"]) == (not flags)


def test_a_tensor_cannot_steer_pythons_own_branches():
    with pytest.raises(TypeError, match="use where"):
        min(Tensor(Graph(), "x"), 1)


def stateful_file(run, path):
    onnx.save(export_model(open_checkpoint(run, None), stateful=True), path)
    return str(path)


def test_a_node_goes_on_exactly_from_its_checkpoint(run_of, tmp_path):
    policy = stateful_file(run_of("schedule"), tmp_path / "node.onnx")
    simulate({"nodes": 2, "slots": 50, "seed": 1, "policy": policy}, tmp_path / "run")
    saved = open_checkpoint(tmp_path / "run", "0")

    def restored(state):
        node = Station("0", 1, saved.settings)
        node.restore(state)
        return node

    def live(node, slots, seed):
        rng, sent = np.random.default_rng(seed), []
        for slot in range(slots):
            sent.append(node.act(slot).transmit)
            node.apply_feedback(world(slot, sent[-1], rng))
        return sent

    first = restored(saved.state)
    live(first, 100, 1)
    second = restored(first.save())
    sent = live(first, 300, 2)
    assert any(sent)
    assert live(second, 300, 2) == sent
    np.testing.assert_array_equal(first.policy.save()["state"], second.policy.save()["state"])
    with pytest.raises(InputError, match="another kind of file"):
        first.policy.restore({"history": np.zeros((1, 2, 5), np.float32)})


def test_a_slot_missed_without_a_decision_still_reaches_the_file(run_of, tmp_path):
    policy = stateful_file(run_of("lite"), tmp_path / "node.onnx")
    settings = open_checkpoint(run_of("lite"), None).settings
    node = Station("0", 1, settings.model_copy(update={"policy": policy}))
    for _ in range(3):
        node.apply_feedback(Result.MISSED)
    assert list(node.policy.host.features) == list(node.observer.observation) == [1, -1, 0, 3, 1]


@pytest.mark.parametrize(
    "change", [{"mac.pacing.gain": 0.5}, {"mac.max_retries": 2}, {"schedule.cycle": 60}]
)
def test_a_rule_that_is_built_in_cannot_be_changed(run_of, tmp_path, change):
    policy = stateful_file(run_of("adaptive"), tmp_path / "node.onnx")
    simulate({"nodes": 1, "slots": 5, "policy": policy, "mac.queue": 4, "preset": "paper"})
    with pytest.raises(InputError, match=f"has {next(iter(change))} = .* built in"):
        simulate({"nodes": 1, "slots": 5, "policy": policy, **change})


def test_a_file_runs_on_a_radio_that_tells_less_and_not_on_one_that_tells_more(run_of, tmp_path):
    network = {
        "nodes": 1,
        "slots": 5,
        "policy": stateful_file(run_of("frames"), tmp_path / "a.onnx"),
    }
    simulate(network | {"mac.sensing": "none"})
    with pytest.raises(InputError, match=r"has mac\.sensing = frames built in"):
        simulate(network | {"mac.sensing": "full"})
    about = described(onnx.load(network["policy"]))
    assert about["sensing"] == {"kind": "frames", "taken_for_idle": ["COLLISION"]}


@pytest.mark.parametrize("stateful", [False, True])
def test_a_file_has_neither_pattern_on_which_old_runtimes_fail(run_of, stateful):
    model = export_model(open_checkpoint(run_of("adaptive"), None), stateful=stateful)
    norms = [node for node in model.graph.node if node.op_type == "LayerNormalization"]
    assert {len(node.input) for node in norms} == {3}  # with a bias
    read = {name for node in model.graph.node for name in node.input}
    unread = {node.output[0] for node in model.graph.node} - read
    assert unread == {each.name for each in model.graph.output}
