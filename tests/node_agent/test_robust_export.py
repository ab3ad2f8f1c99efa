"""The robust node's graph and C against its Python code, with weights that are drawn at random."""

import ctypes
import json
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import pytest

from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.mac.sensing import sensed
from node_agent.methods.robust import weights
from node_agent.methods.robust.scheduler import Scheduler
from node_agent.methods.robust.table import SchedulerTable
from node_agent.station import Station
from node_agent.traffic.settings import TrafficSettings
from slot_protocol import Result
from tests.kiss_lab.explain.c_nodes import load_with, needs_cc
from tests.node_agent.test_stateful_export import CHANNELS, STRETCH, described, opened, parts, world

VECTOR = np.random.default_rng(1).normal(0, 0.25, weights.COUNT).astype(np.float32)
weights.split(VECTOR)["cell_target"][:] *= 12  # so that "mine" reaches both sides of a half
ARRAYS = ("phases", "recent", "expected", "surprising", "averages", "gains")


def memory_of(scheduler):
    chance = 1 / (1 + np.exp(-scheduler.log_odds()))
    arrays = {name: np.ravel(getattr(scheduler, name)) for name in ARRAYS}
    return arrays | {"youth": scheduler.youth, "mine": scheduler.mine, "chance": chance}


def trained(folder, settings):
    (folder / "mine.safetensors").write_bytes(weights.encode(VECTOR))
    own = {"preset": "robust", "robust.weights": str(folder / "mine.safetensors"), "seed": 1}
    simulate(own | {"nodes": 2, "slots": 300} | settings, folder / "run")
    return folder / "run"


@pytest.mark.parametrize(
    "settings",
    [
        {"robust.cycle": 48, "robust.threshold": 0.98, "learner.epsilon": 0.3},
        {"robust.predictor": False, "mac.sensing": "frames"},
    ],
    ids=["whole", "alone"],
)
def test_the_graph_has_the_nodes_memory_and_decisions_in_every_slot(tmp_path, settings):
    saved = open_checkpoint(trained(tmp_path, settings))
    model = export_model(saved, stateful=True)
    graph, about, rng = opened(model), described(model), np.random.default_rng(1)
    traffic = TrafficSettings(kind="medium", rate=0.3)
    node = Station("0", 1, saved.settings.model_copy(update={"traffic": traffic}))
    policy, predictor = node.policy, node.policy.predictor
    policy._has_frame = node.mac.last_slot.has_frame
    policy.scheduler.remember(Result.MISSED, False)  # as the graph's first call does
    state, result = np.zeros(about["inputs"]["state"]["shape"], np.float32), Result.MISSED
    if predictor:  # it is given the graph's forecast, and its history is kept here
        history = [(0, 0)] * saved.settings.network.history
        predictor._engine = SimpleNamespace(
            store=lambda row, *_: history.append(row), take_loss=float
        )
    sent = passed = 0
    for slot in range(0, len(CHANNELS) * STRETCH, 3):
        noise = rng.standard_normal(about["inputs"]["noise"]["shape"], np.float32)
        feedback = {"result": [int(result)], "buffer": [int(node.mac.last_slot.has_frame)]}
        (transmit,), state = graph.run(None, {"state": state, "noise": noise, **feedback})
        memory, draws = parts(state, about["state_parts"]), parts(noise, about["noise_parts"])
        expected = memory_of(policy.scheduler)
        draw = NormalDist().cdf(draws["scheduler"][0])
        policy._logistic = SimpleNamespace(draw=lambda u=draw: np.log(u / (1 - u)))
        if predictor:
            expected["history"] = np.ravel(history[-saved.settings.network.history :])
            expected["usual"] = predictor._usual
            predictor.epsilon = about["settings"]["epsilon"]
            predictor._engine.q_values = lambda m=memory: (2 * float(m["clear"][0]) - 1, 0)
            predictor._uniform = SimpleNamespace(
                draw=lambda d=draws: NormalDist().cdf(d["explore"][0])
            )
        for name, value in expected.items():
            assert np.abs(memory[name] - value).max() < 1e-3, (slot, name)
        assert node.act(slot).transmit == transmit, slot
        sent, passed = sent + transmit, passed + bool(predictor and predictor.passing)
        result = world(slot, transmit, rng)
        node.apply_feedback(result)
    assert sent > 50
    assert (passed > 50) == bool(predictor)


def test_the_graphs_forecast_is_that_of_the_trained_predictor(tmp_path):
    saved = open_checkpoint(trained(tmp_path, {}))
    node = Station("0", 1, saved.settings)
    saved.state["policy"]["predictor"]["log_std"] = (
        saved.state["policy"]["predictor"]["log_std"] - 20
    )
    node.restore(saved.state)
    model = export_model(saved, mean=True, stateful=True)
    graph, about = opened(model), described(model)
    state = np.zeros(about["inputs"]["state"]["shape"], np.float32)
    inputs = {"buffer": [0], "noise": np.zeros(about["inputs"]["noise"]["shape"], np.float32)}
    for result in np.random.default_rng(1).choice([0, 2, 5], 100):
        _, state = graph.run(None, {"state": state, "result": [result], **inputs})
        node.policy.predictor.witness(Result(result), False)
    clear = (1 + node.policy.predictor._engine.q_values()[0]) / 2
    assert parts(state, about["state_parts"])["clear"] == pytest.approx(clear, abs=1e-4)


@needs_cc
@pytest.mark.parametrize(("cycle", "sensing"), [(48, "full"), (240, "none"), (1024, "frames")])
def test_the_node_in_c_is_the_python_scheduler(tmp_path, cycle, sensing):
    scheduler = Scheduler(weights.Weights.of(VECTOR), cycle)
    table = SchedulerTable(
        weights=VECTOR.tolist(), robust={"cycle": cycle}, mac={"sensing": sensing}
    )
    source = """
        #include "table.h"
        static struct kiss_node node;
        void init(void) { kiss_init(&node); }
        int decide(int frame, uint16_t bits) { return kiss_should_transmit(&node, frame, bits); }
        void update(int frame, int result) { kiss_update(&node, frame, (enum kiss_result)result); }
    """
    source += "".join(f"void *const {name} = &node.{name};" for name in memory_of(scheduler))
    c, rng, sent = load_with(table, source, tmp_path), np.random.default_rng(1), 0
    c.init()
    scheduler.remember(Result.MISSED, False)
    for slot in range(len(CHANNELS) * STRETCH):
        expected = memory_of(scheduler)
        for name, value in expected.items():
            start = ctypes.POINTER(ctypes.c_float).in_dll(c, name)
            assert np.abs(np.ctypeslib.as_array(start, [np.size(value)]) - value).max() < 1e-3, (
                slot,
                name,
            )
        has_frame, bits = int(rng.random() < 0.7), int(rng.integers(65536))
        transmit = c.decide(has_frame, bits)
        if abs(bits / 65536 - expected["chance"]) > 1e-3:
            assert transmit == (has_frame and bits / 65536 < expected["chance"]), slot
        result = world(slot, transmit, rng)
        c.update(has_frame, int(result))
        scheduler.remember(sensed(sensing, result, None)[0], bool(has_frame))
        sent += transmit
    assert sent > 50


def test_the_file_holds_the_weights_that_the_node_ran_with_and_not_their_path(kiss, tmp_path):
    run = trained(tmp_path, {"slots": 20})
    (tmp_path / "mine.safetensors").unlink()
    refused = kiss("export", run, "-o", "node.onnx")
    assert (refused.code, "with --stateful" in refused.stderr) == (2, True)
    assert kiss("export", run, "--stateful", "-o", "node.onnx").code == 0
    assert b"mine.safetensors" not in (tmp_path / "node.onnx").read_bytes()
    assert kiss("explain", "node.onnx", "--nodes=2", "--slots=20").code == 0
    table = json.loads((tmp_path / "explained/table.json").read_text())
    np.testing.assert_array_equal(np.float32(table["weights"]), VECTOR)


def test_the_export_that_a_run_suggests_works(kiss):
    printed = kiss("run", "--preset=robust", "--nodes=1", "--slots=20", "--in-process").stdout
    assert kiss(*printed.partition("Export a policy:")[2].split()[1:]).code == 0


@pytest.mark.slow
def test_copies_that_hear_nothing_find_a_schedule_in_onnxruntime_alone(tmp_path):
    """With the shipped weights. Six nodes of slotted ALOHA would reach 0.40."""
    simulate({"preset": "robust", "nodes": 3, "slots": 1000, "seed": 1}, tmp_path / "run")
    model = export_model(open_checkpoint(tmp_path / "run"), stateful=True)
    graph, inputs, rng = opened(model), described(model)["inputs"], np.random.default_rng(1)
    states, results = np.zeros((6, *inputs["state"]["shape"]), np.float32), [Result.MISSED] * 6
    sends, wins = np.zeros(6, bool), np.zeros(6)
    for slot in range(5000):
        for node, result in enumerate(results):
            noise = rng.standard_normal(inputs["noise"]["shape"], np.float32)
            given = {"state": states[node], "result": [int(result)], "buffer": [1], "noise": noise}
            (sends[node],), states[node] = graph.run(None, given)
        results = np.where(sends, Result.ACK if sends.sum() == 1 else Result.NO_ACK, Result.IDLE)
        wins += (results == Result.ACK) * (slot >= 2500)
    print(wins / 2500)
    assert wins.sum() / 2500 > 0.7
    assert wins.mean() ** 2 / (wins**2).mean() > 0.85
