import json
import math

import numpy as np
import pytest

import kiss_lab
from kiss_base.errors import InputError
from kiss_lab.runs.plan import plan_run
from node_agent import NodeSettings
from node_agent.policies.residual_network import ResidualNetwork
from node_agent.station import Station
from slot_protocol import Result


def simulate(settings):
    return kiss_lab.simulate({"preset": "lite"} | settings)


def test_ideal_aloha_q_fills_every_slot():
    summary = simulate({"policy": "aloha-q", "nodes": 15, "slots": 4000, "seed": 1})
    assert summary["throughput"] == 1.0
    assert summary["fairness"] == pytest.approx(1, abs=1e-3)
    assert summary["slot_switch_rate"] == summary["failure_rate"] == 0


def test_fixed_aloha_q_sends_once_a_frame():
    fixed = {"policy": "aloha-q", "aloha_q.frame": 10, "slots": 2000, "seed": 1}
    assert simulate(fixed | {"nodes": 4})["throughput"] == 0.4
    crowded = simulate(fixed | {"nodes": 15})
    assert crowded["attempt_probability"] == 0.1
    assert crowded["slot_switch_rate"] > 0.1


@pytest.mark.parametrize("nodes", [10, 30, 100])
def test_pseudo_bayesian_stays_near_one_over_e(nodes):
    summary = simulate({"policy": "pseudo-bayesian", "nodes": nodes, "slots": 5000, "seed": 1})
    # Three standard errors, and the 0.02 by which the optimum for ten nodes exceeds 1/e.
    assert summary["throughput"] == pytest.approx(1 / math.e, abs=0.05)
    assert summary["attempt_probability"] * nodes == pytest.approx(1, abs=0.15)


def test_tdma_never_collides_even_when_nodes_join_out_of_step():
    groups = [{"nodes": 3}, {"nodes": 4, "join": 5, "join_every": 3}]
    summary = simulate({"policy": "tdma", "groups": groups, "slots": 140, "seed": 1})
    assert (summary["throughput"], summary["delay_p99"]) == (1.0, 7)


def test_dlma_fills_the_slots_that_tdma_leaves(kiss):
    result = kiss("run", "dlma-beside-tdma", "--seed", 1, "--in-process", "--json")
    tdma, dlma = json.loads(result.stdout)["groups"]
    # Exploring still spoils about 3.5% of slots.
    assert 0.27 < tdma["throughput"] <= 0.3
    assert 0.63 < dlma["throughput"] <= 0.7


@pytest.mark.parametrize(("pause", "mean_wait"), [(True, 7.5), (False, 5.0)])
def test_a_backoff_that_runs_on_with_an_empty_buffer_is_partly_over(pause, mean_wait):
    """A wait is uniform from 0 to 15. What is left of one, at a random time, has a mean of 5."""
    backoff = {"window": 16, "pause_when_empty": pause}
    settings = {"policy": "eb-aloha", "eb_aloha": backoff, "traffic": "poisson", "nodes": 1}
    summary = simulate(settings | {"traffic.load": 0.03, "slots": 40_000, "seed": 1})
    assert summary["delay_mean"] - 1 == pytest.approx(mean_wait, abs=0.65)  # three standard errors


def test_dlma_can_learn_only_from_slots_with_a_frame():
    updates = {}
    for learns in (True, False):
        dlma = {"learn_when_empty": learns, "batch_size": 1}
        traffic = {"kind": "medium", "rate": 0.1}
        station = Station("0", 1, NodeSettings(policy="dlma", dlma=dlma, traffic=traffic))
        with_frame = 0
        for slot in range(200):
            with_frame += station.observer.observation.buffer
            station.apply_feedback(Result.ACK if station.act(slot).transmit else Result.IDLE)
        updates[learns] = station.policy.owed_updates
    assert updates == {True: 200, False: with_frame}
    assert 0 < with_frame < 200


def test_dlmas_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    network = ResidualNetwork(inputs=5, width=6, blocks=2, outputs=2)
    network.parameters[:] = rng.normal(0.1, 0.4, network.parameters.shape)
    batch, slope = rng.normal(size=(4, 5)), rng.normal(size=(4, 2))
    network.forward(batch.astype(np.float32))
    network.backward(slope.astype(np.float32))

    def loss_with(index, value):
        before, network.parameters[index] = network.parameters[index], value
        loss = (network.forward(batch) * slope).sum()  # in float64, as the batch is
        network.parameters[index] = before
        return loss

    step = 2.0**-12
    measured = [
        (loss_with(index, value + step) - loss_with(index, value - step)) / (2 * step)
        for index, value in enumerate(network.parameters.copy())
    ]
    assert np.count_nonzero(measured) > len(measured) / 2
    np.testing.assert_allclose(network.gradient, measured, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("policy", ["pseudo-bayesian", "dlma", "eb-aloha", "kiss"])
def test_these_are_told_nothing_of_the_network(policy):
    small, large = (plan_run({"policy": policy, "nodes": nodes}) for nodes in (2, 9))
    assert small.nodes[0].settings == large.nodes[8].settings


@pytest.mark.parametrize(
    ("policy", "changed"),
    [("aloha-q", {"aloha_q": {"frame": 3}}), ("dlma", {"dlma": {"width": 8}})],
)
def test_a_state_of_another_size_is_refused(policy, changed):
    state = Station("0", 1, NodeSettings(policy=policy)).save()
    with pytest.raises(InputError, match="saved with"):
        Station("0", 1, NodeSettings(policy=policy, **changed)).restore(state)


def test_tdma_slots_must_fit_the_frame(kiss):
    result = kiss("run", "--policy", "tdma", "--set", "tdma.frame=4", "--set", "tdma.slots=[4]")
    assert result.code == 2
    assert "from 0 to 3" in result.stderr


@pytest.mark.slow
def test_the_baselines_run_as_daemons_with_the_same_trace(kiss, tmp_path):
    policies = ["aloha-q", "dlma", "tdma", "pseudo-bayesian"]
    groups = "".join(f'[[groups]]\npolicy = "{policy}"\n' for policy in policies)
    (tmp_path / "mixed.toml").write_text(f"slots = 200\nseed = 1\n{groups}")
    daemons, together = (
        json.loads(kiss("run", "mixed.toml", "--json", *mode).stdout)
        for mode in ([], ["--in-process"])
    )
    assert daemons == together
    assert all(node["attempts"] for node in daemons["per_node"] if node["id"] != "1")
