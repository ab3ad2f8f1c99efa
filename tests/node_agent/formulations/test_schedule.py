import itertools
import json

import numpy as np
import pytest

from channel_emulator.media.ideal import IdealMedium
from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runs.plan import plan_run
from node_agent import Action, NodeSettings, Result, check_policy
from node_agent.methods.schedule.periodic import PeriodicNeighbours
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Feedback, Welcome
from tests.scripted import ScriptedNode

TX, SENSE = Action.TX, Action.SENSE
CYCLE = 240


def senders_by_slot(first_slot, slots, nodes=4, missing=lambda slot: False):
    """Learning nodes on an ideal channel whose count starts at `first_slot`. Node 0 can miss."""
    plan = plan_run({"preset": "schedule", "nodes": nodes, "seed": 1})
    network = {
        each.node_id: Node(Station(each.node_id, 1, each.settings), 0) for each in plan.nodes
    }
    acts = {name: node.receive(Welcome(first_slot), 0.0) for name, node in network.items()}
    senders = []
    for slot in range(first_slot, first_slot + slots):
        late = {"0": Feedback(slot, Result.MISSED)} if missing(slot) else {}
        sent = {name: act for name, act in acts.items() if act.transmit and name not in late}
        heard = IdealMedium().resolve(slot, sent, list(network))
        feedback = {**heard.particular, **late}
        acts = {
            name: node.receive(feedback.get(name, heard.usual), 0.0)
            for name, node in network.items()
        }
        senders.append(list(sent))
    return senders


def test_shifting_the_slot_numbers_changes_nothing():
    senders = senders_by_slot(0, 2000)
    assert sum(len(each) == 1 for each in senders[-500:]) > 400
    assert senders_by_slot(1_000_003, 2000) == senders


def test_a_missed_slot_does_not_cost_a_node_its_phase():
    def phases(senders, cycle):
        slots = senders[cycle * CYCLE : (cycle + 1) * CYCLE]
        return {phase for phase, each in enumerate(slots) if each == ["0"]}

    def missing(slot):
        return slot // CYCLE == 16 and slot % 5 == 0

    senders = senders_by_slot(0, 20 * CYCLE, missing=missing)
    missed = {phase for phase in phases(senders, 15) if phase % 5 == 0}
    assert len(missed) >= 5
    # Neighbours heard those phases idle and may try them once, so they are its alone only later.
    assert all("0" in senders[17 * CYCLE + phase] for phase in missed)
    # A node now and then yields a phase of its own accord.
    assert len(missed & phases(senders, 19)) >= 0.8 * len(missed)


def run(**settings):
    return simulate({"preset": "schedule", "seed": 1, "slots": 5000} | settings)


@pytest.mark.parametrize("nodes", [1, 2, 10])
def test_nodes_learn_a_fair_schedule(nodes):
    summary = run(nodes=nodes)
    assert summary["throughput"] > 0.93
    assert summary["fairness"] > 0.98
    assert summary["delay_p99"] < 40


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_small_network_does_not_come_out_of_its_start_with_uneven_shares(seed):
    assert run(nodes=4, slots=6000, seed=seed)["fairness"] > 0.99


@pytest.mark.parametrize(
    "change",
    [{"learner": {"updates": 0}}, {"schedule": {"hide": ["turn"]}}],
    ids=["no learning", "no turn"],
)
def test_no_schedule_forms_if_the_network_is_untrained_or_cannot_see_its_turn(change):
    summary = run(nodes=10, slots=3000, **change)
    assert summary["throughput"] * summary["fairness"] < 0.6


def test_a_fixed_rule_on_the_same_features_forms_as_good_a_schedule_as_the_network():
    learned, fixed = run(nodes=10), run(nodes=10, policy="schedule-table")
    for metric in ("throughput", "fairness"):
        assert fixed[metric] == pytest.approx(learned[metric], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "throughput", "fairness"),
    [
        ({"frame_loss": 0.2}, 0.70, 0.97),
        ({"missed_detection": 0.2}, 0.75, 0.97),
        ({"hidden": [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]}, 0.60, 0.95),
    ],
    ids=["frame loss", "missed detections", "hidden nodes"],
)
def test_the_schedule_holds_on_an_imperfect_channel(channel, throughput, fairness):
    summary = run(nodes=10, slots=14_000, channel=channel)
    assert summary["throughput"] > throughput
    assert summary["fairness"] > fairness


def test_tdma_keeps_its_slots_and_the_learners_fill_the_rest():
    tdma = {"policy": "tdma", "tdma": {"frame": 7, "slots": [0, 1]}}
    *learners, neighbour = run(groups=[{"nodes": 5}, tdma])["per_node"]
    assert neighbour["delivered"] > 0.95 * 2500 * 2 / 7
    assert sum(each["delivered"] for each in learners) > 0.85 * 2500 * 5 / 7


@pytest.mark.slow
def test_hidden_groups_of_unequal_size_get_equal_shares():
    summary = run(nodes=10, slots=14_000, channel={"hidden": [[0, 1, 2], [3, 4, 5, 6, 7, 8, 9]]})
    assert summary["throughput"] > 0.60
    assert summary["fairness"] > 0.95


@pytest.mark.parametrize(("ours", "theirs"), [(4, 2), (1, 1), (1, 2), (19, 1)])
def test_no_node_starves_beside_random_access(ours, theirs):
    summary = run(groups=[{"nodes": ours}, {"nodes": theirs, "preset": "adaptive"}], slots=8000)
    frames = [each["delivered"] for each in summary["per_node"]]
    assert min(frames) > np.mean(frames) / 4


def test_no_node_starves_beside_neighbours_that_overload_the_channel():
    ours, theirs = {"nodes": 3, "policy": "schedule-table"}, {"nodes": 17, "policy": "eb-aloha"}
    summary = simulate({"groups": [ours, theirs], "slots": 12_000, "seed": 1})
    frames = [each["delivered"] for each in summary["per_node"]]
    assert min(frames) > np.mean(frames) / 4


def test_an_overloaded_channel_is_not_taken_for_periodic_neighbours():
    periodic, blocked = PeriodicNeighbours(), []
    heard = [Result.IDLE, Result.SUCCESS, Result.COLLISION]
    for index in np.random.default_rng(1).choice(3, 4000, p=[0.1, 0.2, 0.7]):
        periodic.update(heard[index])
        blocked.append(periodic.blocked)
    assert np.mean(blocked[2000:]) < 0.05


@pytest.mark.parametrize("frame", range(2, 33))
def test_a_neighbour_with_any_short_frame_is_found_and_forgotten(frame):
    periodic = PeriodicNeighbours()

    def blocked_slots(in_its_slot, frames):
        found = []
        for slot in range(frames * frame):
            found.append(periodic.blocked)
            periodic.update(in_its_slot if slot % frame == 1 else Result.IDLE)
        return np.flatnonzero(found[-frame:]).tolist()

    assert blocked_slots(Result.COLLISION, 300) == [1]
    assert blocked_slots(Result.SUCCESS, 300) == [1]
    assert blocked_slots(Result.IDLE, 20) == []


@pytest.mark.parametrize("out_of_step", [False, True])
def test_a_neighbour_that_always_gets_through_is_found_only_if_out_of_step(out_of_step):
    periodic, found = PeriodicNeighbours(), []
    for slot in range(300 * 7):
        found.append(periodic.blocked)
        periodic.update(Result.SUCCESS if slot % 7 == 1 else Result.IDLE, out_of_step)
    assert np.flatnonzero(found[-7:]).tolist() == [1] * out_of_step


def tries_in_own_phases(results):
    """How often a node that held 20 phases sends in them in each of the next two cycles."""
    node = ScriptedNode(formulation="schedule")
    for slot in range(CYCLE):
        node.play(*((TX, Result.ACK) if slot % 12 == 0 else (SENSE, Result.SUCCESS)))
    tries, results = [0, 0], itertools.cycle(results)
    for slot in range(2 * CYCLE):
        turn, busy, _ = node.observation.features
        sends = turn == 1 and busy == -1
        tries[slot // CYCLE] += bool(sends)
        node.play(*((TX, next(results)) if sends else (SENSE, Result.SUCCESS)))
    return tries


def test_a_slipped_clock_costs_a_node_all_its_phases_at_once_and_scattered_losses_do_not():
    slipped = tries_in_own_phases([Result.NO_ACK])
    assert 0 < slipped[0] < 20 / 2
    assert slipped[1] == 0
    assert tries_in_own_phases([Result.NO_ACK, Result.ACK])[1] > 20 / 2


@pytest.mark.parametrize(("action", "result"), [(SENSE, Result.IDLE), (TX, Result.ACK)])
def test_a_node_that_keeps_to_one_action_is_taught_what_both_would_have_earned(action, result):
    node, taught = ScriptedNode(formulation="schedule"), set()
    for _ in range(500):
        had_turn = node.observation.features[0] == 1
        step = node.play(action, result)
        assert step.reward == (0 if action is SENSE else 1 if had_turn else -1)
        if (lesson := step.observation.lesson).keep:
            taught.add((had_turn, lesson.action, lesson.reward))
    assert taught == {(True, TX, 1), (False, TX, -1), (True, SENSE, 0), (False, SENSE, 0)}


@pytest.mark.parametrize("seed", range(8))
def test_a_newcomer_that_never_hears_an_idle_slot_still_takes_the_first_vacancies(seed):
    station = Station("0", seed, plan_run({"preset": "schedule"}).nodes[0].settings)
    claims = 0
    for slot in range(10 * CYCLE):
        vacant = slot >= 6 * CYCLE and slot % 20 == 0
        sent = station.act(slot).transmit
        claims += sent and vacant
        results = (Result.IDLE, Result.ACK) if vacant else (Result.SUCCESS, Result.NO_ACK)
        station.apply_feedback(results[sent])
        station.train(station.policy.owed_updates)
    assert claims > 0


@pytest.mark.parametrize(
    ("nodes", "load", "slots"),
    [(10, 0.3, 5000), pytest.param(50, 0.5, 10_000, marks=pytest.mark.slow)],
)
def test_a_load_near_the_limit_of_random_access_is_delivered(nodes, load, slots):
    traffic = {"kind": "poisson", "load": load}
    summary = run(nodes=nodes, slots=slots, traffic=traffic, mac={"queue": 16})
    assert summary["delivered_share"] > 0.98


def test_the_learner_conforms_under_the_preset():
    settings = plan_run({"preset": "schedule"}).nodes[0].settings
    assert "goes on exactly from a checkpoint" in check_policy("kiss", settings.model_dump())


def test_a_state_of_another_cycle_is_refused():
    state = Station("0", 1, NodeSettings(policy="schedule-table")).save()
    other = NodeSettings(policy="schedule-table", schedule={"cycle": 120})
    with pytest.raises(InputError, match=r"schedule\.cycle = 240, not 120"):
        Station("0", 1, other).restore(state)


def test_the_control_brings_its_formulation_and_refuses_another():
    assert simulate({"policy": "schedule-table", "slots": 4000, "seed": 1})["throughput"] > 0.93
    with pytest.raises(InputError, match="needs the formulation schedule, not paper"):
        simulate({"policy": "schedule-table", "formulation": "paper"})


def test_the_control_sends_only_when_it_has_a_frame():
    summary = simulate({"policy": "schedule-table", "traffic": "low", "slots": 1000, "seed": 1})
    assert summary["throughput"] > 0
    assert summary["empty_attempt_share"] == 0


@pytest.mark.slow
def test_daemons_give_the_same_trace(kiss):
    call = ["run", "--preset=schedule", "--nodes=3", "--slots=600", "--seed=1", "--json"]
    traces = {
        json.loads(kiss(*call, *runner).stdout)["trace_sha256"] for runner in ([], ["--in-process"])
    }
    assert len(traces) == 1
