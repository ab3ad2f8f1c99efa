"""Whole networks against known values."""

import pytest

from kiss_lab import simulate

pytestmark = pytest.mark.slow

LITE = {"preset": "lite", "slots": 12_000, "seed": 1}


@pytest.mark.parametrize(("nodes", "analytic"), [(5, 0.410), (15, 0.381), (30, 0.374)])
def test_p_aloha_reaches_the_optimum(nodes, analytic):
    summary = simulate({"policy": "p-aloha", "nodes": nodes, "slots": 20_000, "seed": 1})
    assert summary["throughput"] == pytest.approx(analytic, abs=0.015)  # three standard errors


@pytest.mark.parametrize(
    ("nodes", "bianchi"), [(5, 0.410), (10, 0.341), (15, 0.261), (20, 0.189), (30, 0.086)]
)
def test_eb_aloha_matches_bianchis_model(nodes, bianchi):
    summary = simulate({"policy": "eb-aloha", "nodes": nodes, "slots": 20_000, "seed": 1})
    # The model is good to 0.01, and 0.01 is two standard errors.
    assert summary["throughput"] == pytest.approx(bianchi, abs=0.02)


def test_fifteen_nodes_learn_and_their_exports_keep_the_throughput(kiss):
    trained = simulate(LITE | {"nodes": 15}, "trained")
    assert trained["throughput"] >= 0.35
    assert trained["fairness"] >= 0.95

    for node in range(15):
        assert kiss("export", "trained", "--node", node, "-o", f"{node}.onnx").code == 0
    groups = [{"policy": f"{node}.onnx"} for node in range(15)]
    frozen = simulate({"groups": groups, "slots": 8000, "seed": 2})
    assert frozen["throughput"] == pytest.approx(trained["throughput"], abs=0.03)


def test_untrained_nodes_score_far_below():
    summary = simulate(LITE | {"nodes": 15, "learner.updates": 0})
    assert summary["throughput"] < 0.15


def test_the_paper_preset_learns_which_slots_are_free():
    """TDMA takes half the slots, so sending at any fixed probability gives a total of 0.5."""
    tdma = {"policy": "tdma", "tdma": {"frame": 4, "slots": [0, 1]}}
    summary = simulate({"groups": [tdma, {"preset": "paper"}], "slots": 2400, "seed": 1})
    # In the second half a sixth of its actions are still random, so the best is 0.91.
    assert summary["throughput"] > 0.8
    assert summary["fairness"] > 0.95
