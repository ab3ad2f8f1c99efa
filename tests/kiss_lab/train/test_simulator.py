"""The native simulator, held to the real node on the real emulator."""

import platform

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_base.seeds import random_stream
from kiss_lab.runners.in_process import Network as RealNetwork
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import with_values
from kiss_lab.train.family import draw_network
from kiss_lab.train.network import CANDIDATES, Counts, Network, Node
from kiss_lab.train.score import measure
from kiss_lab.train.site import network_of
from node_agent.methods.robust import weights
from node_agent.station import Station
from slot_protocol import Result
from testbed.winners import frames_of, winners_of

SLOTS = 3000
SHIPPED = np.tile(weights.read(weights.SHIPPED), (CANDIDATES, 1))


def given(settings):
    base = {"preset": "robust", "robust": {"predictor": False}, "seed": 1, "slots": SLOTS}
    return with_values(base, settings)


def periodic(period, jitter=0):
    return {"kind": "periodic", "period": period, "jitter": jitter}


def beside(**neighbours):
    return {"groups": [{"nodes": 4}, {"nodes": 2, **neighbours}]}


@pytest.mark.parametrize(
    "settings",
    [
        {"nodes": 6},
        {"nodes": 12, "mac.sensing": "none"},
        {"nodes": 6, "mac.sensing": "frames", "robust.cycle": 60},
        {"nodes": 6, "channel.hidden": [[0, 1], [2, 3, 4]]},
        {"nodes": 6, "channel.geometry.radius_m": 160},
        {"nodes": 6, "channel.geometry": {"radius_m": 100, "fading": "rayleigh"}},
        {"nodes": 6, "channel.frame_loss": 0.3, "channel.missed_detection": 0.3},
        {"nodes": 6, "channel.false_alarm": 0.3},
        # A run holds so few long bursts that its spread would hide a fault.
        {"nodes": 6, "channel.interference": {"duty": 0.2, "burst_slots": 3}},
        {"nodes": 6, "traffic.load": 0.8, "mac.max_retries": 0},
        {"nodes": 6, "traffic": {"kind": "medium", "load": 0.6}, "mac.queue": 4},
        {
            "nodes": 8,
            "traffic": periodic(12, jitter=3),
            "mac.sensing": "none",
            "mac.keep": "newest",
        },
        {"groups": [{"nodes": 4}, {"nodes": 2, "join": 1000, "leave": 2000}]},
        {"nodes": 12, "mac.sensing": "none", "channel.feedback_delay": 40},
        {"nodes": 6, "traffic.load": 0.6, "mac.queue": 4, "channel.feedback_delay": 9},
        beside(policy="eb-aloha"),
        beside(policy="eb-aloha", mac={"deadline": 5}),
        beside(policy="paced-aloha"),
        beside(policy="p-aloha"),
        beside(policy="tdma"),
    ],
    ids=str,
)
def test_it_delivers_what_the_emulator_does(settings):
    """The real run must pass for one more of the simulator's, in total and for the last nodes."""
    plan = plan_run(given(settings))
    network, frames = network_of(plan), frames_of(winners_of(given(settings)), len(plan.nodes))
    own = np.tile(weights.read(weights.shipped(network.channel.feedback_delay)), (CANDIDATES, 1))
    runs = np.array([network.play(own, seed).delivered[..., 0].sum(axis=0) for seed in range(40)])
    for nodes in (slice(None), slice(-2, None)):
        simulated = runs[:, nodes].sum(axis=1)
        assert abs(frames[nodes].sum() - simulated.mean()) <= 4 * simulated.std() + 1
        assert simulated.std() < 0.06 * SLOTS


@pytest.mark.parametrize(
    ("traffic", "mac"),
    [
        (periodic(7), {}),
        (periodic(7), {"deadline": 3}),
        (periodic(7), {"keep": "newest", "deadline": 9}),
        (periodic(7), {"keep": "newest", "max_retries": 1}),
        (periodic(7), {"keep": "newest", "max_retries": 2, "queue": 2}),
        (periodic(11, jitter=10), {}),
    ],
    ids=str,
)
def test_its_queue_loses_the_frames_that_the_real_one_does(traffic, mac):
    """A node has a turn every 10 slots. To use up its retries, a jammer spoils three in four."""
    slots = 12_000 if traffic.get("jitter") else 2800
    own = {"tdma": {"frame": 10, "slots": [0]}, "traffic": traffic, "mac": mac}
    jammer = {"tdma": {"frame": 40, "slots": [0, 10, 20] if "max_retries" in mac else [5]}}
    plan = plan_run(given({"policy": "tdma", "slots": slots, "groups": [own, jammer]}))
    real, counts = RealNetwork(plan), network_of(plan).play(SHIPPED, 1)
    queued = delivered = 0
    for _ in range(slots):
        queued += real.stations[0].mac.last_slot.queued
        delivered += "0" in real.step().delivered
    simulated = counts.delivered[:, 0, 0].sum(), counts.queued[:, 0, 0].sum()
    assert simulated == pytest.approx((delivered, queued), rel=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_its_scheduler_takes_the_very_decisions_of_the_real_one(seed, tmp_path):
    """With gains so large that no draw matters, a lone node's course is fixed by its weights."""
    rng = np.random.default_rng(seed)
    slots, seen = 400, set()
    for _ in range(8):
        vector = rng.normal(0, 1, weights.COUNT).astype(np.float32)
        for name in ("direct", "output"):
            weights.split(vector)[name] *= 2000
        (tmp_path / "w").write_bytes(weights.encode(vector.clip(-1e4, 1e4)))
        jammer = {"policy": "tdma", "tdma": {"frame": 5, "slots": [0, 2]}}
        settings = {"robust.weights": str(tmp_path / "w"), "robust.cycle": 48, "slots": slots}
        plan = plan_run(given(settings | {"groups": [{}, jammer]}))
        network = Network(network_of(plan).nodes, tuple(range(1, slots + 1)), plan.settings.channel)
        won = network.play(np.tile(weights.read(tmp_path / "w"), (CANDIDATES, 1)), 0).delivered

        scheduler, sent = Station("0", 1, plan.nodes[0].settings).policy.scheduler, []
        while len(sent) < slots and abs(scheduler.log_odds()) > 15:
            sent.append(scheduler.log_odds() > 0)
            jammed = (len(sent) - 1) % 5 in (0, 2)
            results = (Result.SUCCESS, Result.NO_ACK) if jammed else (Result.IDLE, Result.ACK)
            scheduler.remember(results[sent[-1]], had_frame=True)
        for slot, sends in enumerate(sent):
            jammed = slot % 5 in (0, 2)
            assert won[slot, :, 0].tolist() == [sends and not jammed, jammed and not sends]
        seen |= set(sent[100:])
    assert seen == {True, False}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="one instruction set")
def test_the_width_of_the_vectors_does_not_change_a_result():
    candidates = SHIPPED + np.random.default_rng(1).normal(0, 0.1, SHIPPED.shape).astype("f4")
    for index in range(8):
        network = draw_network(random_stream(1, "test", str(index)), index)
        wide, narrow, portable = (network.play(candidates, 1, lanes) for lanes in (16, 8, 4))
        assert np.array_equal(wide, narrow)
        assert portable.delivered.sum() == pytest.approx(wide.delivered.sum(), rel=0.05)


def test_fairness_is_judged_against_what_each_node_offered():
    nodes = [Node(rate=0.1), Node(), Node()]
    network = Network(nodes, (1000,), plan_run({}).settings.channel)
    delivered = np.array([[[100, 100], [450, 900], [450, 0]]], np.float32)
    figures = measure(network, Counts(delivered, delivered, np.full_like(delivered, 100)))
    assert figures.carried.tolist() == [[1, 1]]
    assert figures.fairness[0] == pytest.approx([1, 0.6], abs=0.01)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"mac.listen_before_talk": True}, "mac.listen_before_talk"),
        ({"mac.deadline": 9, "mac.queue": 2}, "mac.deadline"),
        (beside(preset="schedule"), "policy = kiss, which node 4"),
        (beside(policy="paced-aloha", mac={"pacing": {"turn": 3}}), "mac.pacing.turn"),
        ({"nodes": 1000, "slots": 100_000}, "the limit"),
    ],
)
def test_it_refuses_what_it_does_not_model(settings, name):
    with pytest.raises(InputError, match=name):
        network_of(plan_run(given(settings)))


def test_late_feedback_is_refused_beside_another_policy():
    plan = plan_run(given(beside(policy="p-aloha") | {"channel.feedback_delay": 3}))
    with pytest.raises(InputError, match="feedback_delay only if every node is robust"):
        network_of(plan)
