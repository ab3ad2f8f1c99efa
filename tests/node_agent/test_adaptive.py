"""The adaptive and turns presets, learning from scratch. Bounds are the published targets."""

import pytest

from kiss_lab import simulate
from kiss_lab.in_process import Network
from kiss_lab.plan import plan_run


def run(**given):
    return simulate({"seed": 1, "slots": 6000} | given)


def test_a_lone_node_takes_the_whole_channel():
    assert run(nodes=1, slots=2000)["throughput"] >= 0.95


@pytest.mark.parametrize("nodes", [2, 4])
def test_the_default_shares_fairly_among_few_nodes(nodes):
    summary = run(nodes=nodes)
    assert summary["throughput"] >= 0.36
    assert summary["fairness"] >= 0.95


@pytest.mark.slow
def test_fifty_nodes_do_not_collapse():
    # 2,000 slots are measured, so the bound is three standard errors under the target.
    assert run(nodes=50, slots=4000)["throughput"] >= 0.33


def test_turns_pass_the_limit_of_slotted_aloha():
    summary = run(preset="turns", nodes=5)
    assert summary["throughput"] >= 0.5
    assert summary["fairness"] >= 0.95


@pytest.mark.parametrize(("preset", "least"), [("adaptive", 0.36), ("turns", 0.5)])
def test_the_statistics_work_with_no_network(preset, least):
    summary = run(preset=preset, policy="paced-aloha", nodes=5)
    assert summary["throughput"] >= least
    assert summary["fairness"] >= 0.95


def test_a_light_load_is_delivered():
    assert run(nodes=5, traffic={"kind": "low"})["delivered_share"] >= 0.9


def test_newcomers_do_not_jam_and_get_their_share():
    groups = [{"nodes": 6}, {"nodes": 3, "join": 3000}]
    network = Network(plan_run({"seed": 1, "slots": 9000, "groups": groups}))
    winners = [network.step().delivered for _ in range(9000)]
    assert sum(map(len, winners[3000:5000])) / 2000 >= 0.33
    late = [int(node) for delivered in winners[6000:] for node in delivered]
    assert sum(node >= 6 for node in late) / 3 >= 0.8 * sum(node < 6 for node in late) / 6


def test_exported_nodes_behave_like_the_live_ones(kiss, tmp_path):
    live = simulate({"nodes": 6, "seed": 1, "slots": 6000}, tmp_path / "live")
    files = [str(tmp_path / f"{node}.onnx") for node in range(6)]
    for node, file in enumerate(files):
        kiss("export", tmp_path / "live", "--node", str(node), "-o", file)
    # The preset has no pacing, so the files must bring it.
    frozen = run(preset="lite", groups=[{"policy": file} for file in files])
    assert frozen["throughput"] == pytest.approx(live["throughput"], abs=0.04)
    assert frozen["attempt_probability"] == pytest.approx(live["attempt_probability"], rel=0.1)
    assert frozen["fairness"] >= 0.95
