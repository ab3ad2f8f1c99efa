"""Under light or uneven load, a result leads with what was offered and delivered."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kiss_lab import simulate, summarise
from kiss_lab.metrics.demand import max_min_shares
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.terminal.result import print_result
from tests.kiss_lab.metrics.test_measuring import jain_index, won, written

UNEVEN = """
slots = 2000
seed = 1
policy = "tdma"
groups = [{name = "heavy", traffic.rate = 0.6}, {name = "light", nodes = 3, traffic.rate = 0.02}]
"""


def test_what_one_node_does_not_want_goes_to_the_others():
    shares = max_min_shares(np.array([np.inf, 2, 50, 50]), np.array([1, 1, 1, 2]), 42)
    assert shares.tolist() == [10, 2, 10, 20]


def test_fairness_is_judged_against_each_nodes_demand(tmp_path):
    arrivals = {"offered": 18, "offered_to": ["0", "1", "2"], "offered_each": [9, 8, 1]}
    first_half = [{"joined": ["0", "1", "2", "3"]}, *[{}] * 6]
    second_half = [won("0", **arrivals), *[won("0")] * 4, won("1"), won("2")]
    settings = "traffic.kind = 'poisson'\ngroups = [{nodes = 2}, {nodes = 2}]"
    summary = summarise(written(tmp_path, first_half + second_half, settings))
    # Node 2 wants one of the seven frames and node 3 none, which leaves three each for the rest.
    assert summary["demand_fairness"] == pytest.approx(jain_index([5 / 3, 1 / 3, 1]))
    served = [(group["offered_load"], group["delivered_share"]) for group in summary["groups"]]
    assert served == [(17 / 7, 6 / 17), (1 / 7, 1)]
    assert [node["delivered_share"] for node in summary["per_node"]] == [5 / 9, 1 / 8, 1, None]


@pytest.mark.slow
def test_the_result_and_the_report_lead_with_it(kiss, tmp_path):
    (tmp_path / "uneven.toml").write_text(UNEVEN)
    lines = kiss("run", "uneven.toml", "--in-process", "--out=run").stdout.splitlines()
    summary = summarise(tmp_path / "run")
    heavy, light = summary["groups"]
    assert heavy["delivered_share"] < 0.45 < 0.9 < light["delivered_share"]
    assert summary["fairness"] < 0.5 < 0.99 < summary["demand_fairness"]
    assert [line.split()[:2] for line in lines[2:6]] == [
        ["offered", f"{summary['offered_load']:.3f}"],
        ["delivered", f"{summary['delivered_share']:.1%}"],
        ["throughput", f"{summary['throughput']:.3f}"],
        ["fairness", f"{summary['demand_fairness']:.3f}"],
    ]
    assert f"delivered {heavy['delivered_share']:.1%}" in lines[8]
    assert "ALOHA" not in "".join(lines)
    assert kiss("report", "run").code == 0
    page = (tmp_path / "run/report/report.html").read_text()
    assert page.index("<dt>Offered load") < page.index("<dt>Delivered") < page.index("<dt>Through")


def test_a_saturated_group_asks_for_all_that_is_left():
    groups = [{}, {"traffic": {"rate": 0.05}}]
    summary = simulate({"slots": 2000, "seed": 1, "policy": "tdma", "groups": groups})
    assert [group["saturated"] for group in summary["groups"]] == [True, False]
    assert summary["fairness"] < 0.7 < 0.99 < summary["demand_fairness"]


@pytest.mark.parametrize(("traffic", "saturated"), [({"rate": 0.6}, False), ("saturated", True)])
def test_overflowing_queues_show_to_an_emulator_that_knows_no_traffic(tmp_path, traffic, saturated):
    simulate({"slots": 1000, "seed": 1, "policy": "eb-aloha", "traffic": traffic}, tmp_path)
    (tmp_path / "settings.toml").write_text("seed = 1")
    assert summarise(tmp_path)["saturated"] is saturated


def test_an_earlier_releases_trace_gives_only_the_networks_figures(tmp_path, capsys):
    run = shutil.copytree(Path(__file__).parents[2] / "compatibility/0.2.0/run", tmp_path / "run")
    (run / "settings.toml").write_text("traffic.kind = 'low'\ngroups = [{}, {nodes = 2}]")
    summary = summarise(run)
    assert summary["offered_load"] > 0
    assert (summary["demand_fairness"], summary["groups"][0]["offered_load"]) == (None, None)
    print_result(summary, None, as_json=False)
    assert "  delivered   " in capsys.readouterr().out


def test_a_run_goes_on_after_slots_that_name_no_node_for_their_arrivals():
    plan = plan_run({"nodes": 3, "seed": 1, "policy": "eb-aloha", "traffic": {"rate": 0.4}})
    first, second = Network(plan), Network(plan)
    earlier = [first.step()._replace(offered_to=None, offered_each=None) for _ in range(50)]
    for station, saved in zip(second.stations, first.stations, strict=True):
        station.restore(saved.save())
    second.go_on_after(earlier, 50)
    assert [second.step() for _ in range(50)] == [first.step() for _ in range(50)]
