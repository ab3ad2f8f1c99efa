"""Expected values are worked out from the rules in docs/presets.md."""

import math

import pytest

from kiss_base.errors import InputError
from kiss_lab.runs.plan import plan_run
from node_agent import Action
from node_agent.mac.settings import PacingSettings
from node_agent.methods.paced.formulation import Pacing
from slot_protocol import Result
from tests.scripted import ScriptedNode

TX, SENSE = Action.TX, Action.SENSE


def after(results, **settings):
    pacing = Pacing(PacingSettings(**settings))
    for result in results:
        pacing.update(result, kept_waiting=False)
    return pacing


def paced_node(**pacing):
    return ScriptedNode(mac={"pacing": {"enabled": True, **pacing}})


@pytest.mark.parametrize(
    ("results", "evidence"),
    [
        ([Result.COLLISION], 1),
        ([Result.NO_ACK], 1),
        ([Result.IDLE], -0.35),
        ([Result.SUCCESS], 0),
        ([Result.MISSED], 0),
        ([Result.ACK], 0),
        ([Result.SUCCESS, Result.ACK], 0.3),
        ([Result.SUCCESS] + [Result.ACK] * 20, 8 * 0.3),
    ],
)
def test_what_each_slot_weighs(results, evidence):
    assert after(results, leak=0).interval == pytest.approx(40 * math.exp(0.03 * evidence))


def test_the_interval_stays_within_its_limits():
    assert after([Result.IDLE] * 1000).interval == 1
    assert after([Result.COLLISION] * 1000).interval == pytest.approx(5000)


@pytest.mark.parametrize(("leak", "ratio"), [(0.04, 1), (0, 20)])
def test_the_leak_brings_nodes_to_agree(leak, ratio):
    heard = [Result.COLLISION, Result.IDLE, Result.SUCCESS, Result.IDLE, Result.IDLE] * 1000
    few, many = (after(heard, first_interval=first, leak=leak) for first in (10, 200))
    assert many.interval / few.interval == pytest.approx(ratio, rel=0.02)


def test_urgency_sets_the_observation_and_the_reward():
    node = paced_node(first_interval=4, gain=0)  # so urgency starts at 0.7 and rises by 0.1
    assert node.observation.idle == pytest.approx(2.1)
    assert node.play(TX, Result.ACK).reward == pytest.approx(1 - 3 * 0.3)
    steps = [node.play(SENSE, Result.IDLE) for _ in range(20)]
    assert [step.reward for step in steps[:6]] == pytest.approx([0, 0, 0, 0, -0.2, -0.4])
    assert steps[2].observation.idle == pytest.approx(3)
    assert (steps[-1].reward, steps[-1].observation.idle) == (-2, 6)
    step = node.play(TX, Result.NO_ACK)
    assert (step.reward, step.observation.idle) == pytest.approx((-1, 2.1))


def test_a_turn_belongs_to_the_winner_and_stops_the_others_clocks():
    winner, other = (paced_node(first_interval=4, gain=0, turn=3) for _ in range(2))
    won = [winner.play(TX, Result.ACK).observation.idle for _ in range(3)]
    heard = [other.play(SENSE, Result.SUCCESS).observation.idle for _ in range(3)]
    assert won == pytest.approx([4.5, 4.5, 2.1])
    assert heard == pytest.approx([0, 0, 2.4])


@pytest.mark.parametrize("result", [Result.IDLE, Result.COLLISION, Result.MISSED])
def test_anything_but_a_success_ends_a_turn(result):
    assert after([Result.SUCCESS], turn=3).in_turn
    assert not after([Result.SUCCESS, result], turn=3).in_turn


@pytest.mark.parametrize("value", [None, "1", -1, math.nan, math.inf])
def test_damaged_state_is_named(value):
    pacing = after([])
    with pytest.raises(InputError, match="'log_interval'"):
        pacing.restore(pacing.save() | {"log_interval": value})


def test_a_first_interval_past_the_longest_is_refused():
    with pytest.raises(InputError, match="exceeds max_interval"):
        plan_run({"mac": {"pacing": {"max_interval": 10}}})
