"""The adaptive and turns presets, learning from scratch.

Each bound lies a little under the worst of seeds 1 to 8 (1 to 6 for the newcomers, and 1 to 4 for
fifty nodes). Each case also runs a worse policy, which its bounds must turn down.
"""

import pytest

from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run

TIMID = {"mac.pacing.idle_weight": 0.12}
SHORT_TURNS = {"mac.pacing.turn": 2}


def run(**given):
    return simulate({"seed": 1, "slots": 6000} | given)


def case(name, settings, least, worse, marks=()):
    return pytest.param(settings, least, worse, id=name, marks=marks)


@pytest.mark.parametrize(
    ("settings", "least", "worse"),
    [
        case(
            "a lone node takes the whole channel",
            {"nodes": 1, "slots": 2000},
            {"throughput": 0.99},
            worse={"policy": "p-aloha", "p_aloha.p": 0.96},
        ),
        case(
            "two nodes learn to alternate",
            {"nodes": 2},
            {"throughput": 0.6, "fairness": 0.97, "fairness_short": 0.97},
            worse={"policy": "paced-aloha"},
        ),
        case(
            "four nodes share evenly",
            {"nodes": 4},
            {"throughput": 0.385, "fairness": 0.99, "fairness_short": 0.92},
            worse=TIMID,
        ),
        case(
            "fifty nodes do not collapse",
            {"nodes": 50},
            {"throughput": 0.355, "fairness": 0.95, "fairness_short": 0.49},
            worse={"policy": "p-aloha", "p_aloha.p": 0.013},
            marks=pytest.mark.slow,
        ),
        case(
            "turns pass the limit of slotted ALOHA",
            {"preset": "turns", "nodes": 5},
            {"throughput": 0.63, "fairness": 0.99},
            worse=SHORT_TURNS,
        ),
        case(
            "the interval works with no network",
            {"policy": "paced-aloha", "nodes": 5},
            {"throughput": 0.385, "fairness": 0.99},
            worse=TIMID,
        ),
        case(
            "turns work with no network",
            {"preset": "turns", "policy": "paced-aloha", "nodes": 5},
            {"throughput": 0.63, "fairness": 0.99},
            worse=SHORT_TURNS,
        ),
    ],
)
def test_a_saturated_channel(settings, least, worse):
    def shortfalls(summary):
        return {name: summary[name] for name in least if summary[name] < least[name]}

    assert not shortfalls(run(**settings))
    assert shortfalls(run(**settings | worse))


def test_a_light_load_is_delivered_promptly():
    summary = run(nodes=5, traffic="low")
    assert summary["delivered_share"] >= 0.94
    assert (
        summary["delay_mean"] <= 1.8 < run(nodes=5, traffic="low", policy="eb-aloha")["delay_mean"]
    )


def after_joining(**newcomers):
    """The throughput just after three join six, and later a newcomer's share of an old node's."""
    groups = [{"nodes": 6}, {"nodes": 3, "join": 3000, **newcomers}]
    network = Network(plan_run({"seed": 1, "slots": 9000, "groups": groups}))
    winners = [network.step().delivered for _ in range(9000)]
    late = [int(node) for delivered in winners[6000:] for node in delivered]
    new, old = sum(node >= 6 for node in late) / 3, sum(node < 6 for node in late) / 6
    return sum(map(len, winners[3000:5000])) / 2000, new / old


def test_newcomers_do_not_jam_and_get_their_share_and_no_more():
    throughput, share = after_joining()
    assert throughput >= 0.36
    assert 0.88 <= share <= 1.17 < after_joining(policy="eb-aloha")[1]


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
