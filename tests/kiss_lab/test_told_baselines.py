"""Only a baseline that is defined to be told the node count gets it, and results say so."""

import json

import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate, summarise
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import gather
from kiss_lab.sweep import read_sweep
from node_agent import Action, NodeSettings, Policy, Result
from node_agent.conformance import check_policy
from node_agent.station import Station

SHORT = {"nodes": 4, "slots": 200, "seed": 1}
MINE = """
from node_agent import Action, Policy

class Told(Policy):
    told_node_count = True

    def __init__(self, context):
        super().__init__(context)
        self.p = 1 / context.node_count

    def choose(self, observation, slot):
        return Action.TX if observation.buffer and self.rng.random() < self.p else Action.SENSE
"""


class Curious(Policy):
    def __init__(self, context):
        super().__init__(context)
        self.seen = context.node_count, context.settings.node_count

    def choose(self, observation, slot):
        return Action.SENSE


@pytest.fixture
def told(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return f"{tmp_path}/mine.py:Told"


@pytest.mark.parametrize(
    ("settings", "is_told"),
    [
        ({"policy": "p-aloha"}, True),
        ({"policy": "aloha-q"}, True),
        ({"policy": "tdma"}, True),
        ({"policy": "p-aloha", "p_aloha.p": 0.2}, False),
        ({"policy": "aloha-q", "aloha_q.frame": 9}, False),
        ({"policy": "tdma", "tdma.frame": 9}, False),
        ({"policy": "dcf", "node_count": 4}, False),
    ],
)
def test_a_built_in_baseline_is_marked_unless_it_is_given_its_parameter(settings, is_told):
    assert simulate(SHORT | settings)["told_node_count"] is is_told


@pytest.mark.parametrize("policy", ["p-aloha", "aloha-q", "tdma"])
def test_a_lone_node_is_told_by_a_setting(policy):
    station = Station("0", 1, NodeSettings(policy=policy, node_count=2))
    sent = 0
    for slot in range(1000):
        transmit = station.act(slot).transmit
        station.apply_feedback(Result.ACK if transmit else Result.IDLE)
        sent += transmit
    assert sent == pytest.approx(500, abs=50)


def test_a_policy_that_does_not_declare_it_never_gets_the_count():
    settings = NodeSettings(policy=f"{__name__}:Curious", node_count=4)
    assert Station("0", 1, settings).policy.seen == (None, None)


def test_a_users_baseline_refuses_to_run_untold_and_can_be_checked(told):
    with pytest.raises(InputError, match="--set node_count=N"):
        Station("0", 1, NodeSettings(policy=told))
    assert check_policy(told)


def test_the_terminal_and_a_sweeps_tables_mark_it(kiss, tmp_path):
    (tmp_path / "s.toml").write_text(
        "base = {slots = 50, groups = [{name = 'a'}, {name = 'b', policy = 'dcf'}]}\n"
        "seeds = [1]\ngrid.policy = ['tdma', 'dcf']"
    )
    lines = kiss("sweep", "s.toml", "--out=out", "--jobs=1").stdout.splitlines()
    marked = [line.split()[:2] for line in lines if line.endswith("told N")]
    assert marked == [["tdma", "(all)"], ["tdma", "a"]]
    assert read_sweep(tmp_path / "out").runs["told_node_count"].to_pylist() == [True, False]
    alone = kiss("run", "--policy=tdma", "--slots=9", "--in-process").stdout
    assert "is told the number of nodes" in alone


def test_a_users_baseline_is_told_as_p_aloha_is_and_stays_marked_without_its_file(told, tmp_path):
    groups = [{"policy": told, "nodes": 3}, {"policy": f"{__name__}:Curious", "node_count": 4}]
    mine = simulate({"groups": groups, "slots": 200, "seed": 1}, tmp_path / "run")
    groups[0]["policy"] = "p-aloha"
    built_in = simulate({"groups": groups, "slots": 200, "seed": 1})
    assert mine["trace_sha256"] == built_in["trace_sha256"]
    (tmp_path / "mine.py").unlink()
    marks = [group["told_node_count"] for group in summarise(tmp_path / "run")["groups"]]
    assert marks == [True, False]


@pytest.mark.parametrize(("given", "again"), [({}, 9), ({"node_count": 6}, 6)])
@pytest.mark.parametrize("size", [{"nodes": 4}, {"groups": [{"nodes": 4}]}], ids=str)
def test_a_stored_run_of_another_size_tells_the_new_count(told, tmp_path, size, given, again):
    simulate({"policy": told, "slots": 5} | size | given, tmp_path / "run")
    key = "nodes" if "nodes" in size else "groups.0.nodes"
    plan = plan_run(gather(tmp_path / "run/settings.toml", {key: 9}))
    assert {node.settings.node_count for node in plan.nodes} == {again}


@pytest.mark.slow
def test_daemons_are_told_too(kiss, told):
    flags = ("run", "--policy", told, "--nodes=2", "--slots=50", "--seed=1", "--json")
    daemons, together = (json.loads(kiss(*flags, *mode).stdout) for mode in ([], ["--in-process"]))
    assert daemons == together
    assert daemons["told_node_count"]
