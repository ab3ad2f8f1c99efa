"""The robust node: how it shares, what its predictor earns, and what it keeps."""

import json
import shutil

import numpy as np
import pytest
import safetensors.numpy

from kiss_base.errors import InputError
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import with_values
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from node_agent.methods.robust import weights
from node_agent.station import Station
from slot_protocol import Result
from testbed.winners import fairness_of, frames_of, throughput_of, winners_of

ALONE = {"robust.predictor": False}


def layer(**settings):
    return with_values({"preset": "robust", "seed": 1}, settings)


def station(**settings):
    return Station("0", 1, plan_run(layer(nodes=1, **settings)).nodes[0].settings)


def live(node, slots):
    """Its actions on a channel where every third slot is jammed."""
    sent = []
    for slot in range(slots):
        sent.append(node.act(slot).transmit)
        results = (Result.COLLISION, Result.NO_ACK) if slot % 3 else (Result.IDLE, Result.ACK)
        node.apply_feedback(results[sent[-1]])
        if node.policy.owed_updates:
            node.train(node.policy.owed_updates)
    return sent


@pytest.fixture
def other_weights(tmp_path):
    """Those of a node that never sends."""
    vector = np.zeros(weights.COUNT, np.float32)
    weights.split(vector)["output"][:, -1, -1] = -50
    path = tmp_path / "silent.safetensors"
    path.write_bytes(weights.encode(vector))
    return path


@pytest.mark.parametrize(
    "channel",
    [
        {},
        {"mac.sensing": "frames"},
        {"mac.sensing": "none"},
        {"channel.hidden": [[0, 1, 2], [3, 4, 5], [6, 7]]},
        {"robust.cycle": 48},
    ],
)
def test_eight_nodes_share_whatever_they_hear(channel):
    winners = winners_of(layer(nodes=8, slots=8000, **ALONE, **channel))[4000:]
    assert throughput_of(winners) > 0.85
    assert fairness_of(winners, 8) > 0.9


def test_newcomers_get_their_share():
    groups = [{"nodes": 4}, {"nodes": 2, "join": 10_000}]
    winners = winners_of(layer(groups=groups, slots=15_000, **ALONE))[-2000:]
    assert fairness_of(winners, 6) > 0.9


@pytest.mark.slow
def test_the_predictor_learns_to_leave_a_tdma_neighbour_its_slots():
    tdma = {"policy": "tdma", "tdma": {"frame": 7, "slots": [0, 3]}}

    def shares(**settings):
        winners = winners_of(layer(groups=[{"nodes": 10}, tdma], slots=9000, **settings))[-2100:]
        frames = frames_of(winners, 11)
        return frames[10] / 600, frames[:10].sum() / 1500

    kept, rest = shares()
    assert kept > 0.95
    assert rest > 0.95
    assert sum(shares(**ALONE)) < 1.6


@pytest.mark.parametrize("predictor", [True, False])
def test_a_resumed_node_goes_on_exactly(tmp_path, predictor):
    settings = {"robust.predictor": predictor, "learner.epsilon": 0.1}
    node, resumed = station(**settings), station(**settings)
    live(node, 501)
    node.act(501)  # a decision is in flight
    save_checkpoint(node, tmp_path / "saved")
    resume(resumed, read_checkpoint(tmp_path / "saved"), tmp_path / "saved")
    sent = live(node, 600)
    assert any(sent)
    assert live(resumed, 600) == sent


def test_a_checkpoint_keeps_its_weights_unless_others_are_named(tmp_path, other_weights):
    named = {"robust.weights": str(other_weights)}
    for first, second in ((named, {}), ({}, named)):
        save_checkpoint(station(**first), tmp_path / "saved")
        resumed = station(**second)
        resume(resumed, read_checkpoint(tmp_path / "saved"), tmp_path / "saved")
        assert not any(live(resumed, 300))
    assert any(live(station(), 300))


def test_a_checkpoint_of_another_cycle_is_refused(tmp_path):
    save_checkpoint(station(), tmp_path / "saved")
    with pytest.raises(InputError, match=r"robust\.cycle = 240, not 48"):
        resume(station(**{"robust.cycle": 48}), read_checkpoint(tmp_path / "saved"), tmp_path)


def test_a_run_folder_keeps_its_weights(kiss, tmp_path, other_weights):
    flags = "--in-process", "--json", "--out"
    run = "run", "--preset", "robust", "--nodes", 2, "--slots", 300
    assert kiss(*run, "--set", f"robust.weights={other_weights.name}", *flags, "first").code == 0
    other_weights.unlink()
    shutil.move("first", "moved")
    again = kiss("run", "moved/settings.toml", *flags, "second")
    assert json.loads(again.stdout)["attempt_probability"] == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda parts: parts.pop("span"), "span"),
        (lambda parts: parts.update(hidden=parts["hidden"][1:]), "'hidden' is not an array"),
        (lambda parts: parts["direct"].fill(np.nan), "'direct' holds a value"),
    ],
)
def test_damaged_weights_are_refused(tmp_path, change, cause):
    parts = weights.split(weights.read(weights.SHIPPED))
    change(parts)
    safetensors.numpy.save_file(parts, tmp_path / "bad", {"kiss-scheduler": "1"})
    with pytest.raises(InputError, match=cause):
        weights.read(tmp_path / "bad")


def test_a_checkpoint_is_not_taken_for_weights(tmp_path):
    save_checkpoint(station(), tmp_path / "saved")
    with pytest.raises(InputError, match="not written by `kiss train`"):
        station(**{"robust.weights": str(tmp_path / "saved")})
