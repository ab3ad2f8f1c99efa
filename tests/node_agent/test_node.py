"""The node's state machine and its use of spare time, with no socket and no real clock."""

import pytest
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from node_agent.daemon.training_budget import MOST_OWED_UPDATES, TrainingBudget
from node_agent.node import Node
from node_agent.policies.base import Policy
from node_agent.settings import NodeSettings
from node_agent.station import Station
from node_agent.types import Action
from slot_protocol import End, Feedback, Join, Reason, Refused, Result, Welcome

REAL_TIME = 10_000
ACK, MISSED = Result.ACK, Result.MISSED


class Eager(Policy):
    """Always transmits, and owes an update for each slot. It also keeps the time."""

    def __init__(self, context):
        super().__init__(context)
        self.steps, self.choices = [], 0
        self.now, self.update_s = 0.0, 0.0

    def choose(self, observation, slot):
        self.choices += 1
        return Action.TX

    def learn(self, step):
        self.steps.append(step)
        self.owed_updates += 1

    def train(self, updates):
        self.now += updates * self.update_s


@pytest.fixture
def station():
    return Station("a", 1, NodeSettings(policy=f"{__name__}:Eager"))


@pytest.fixture
def node(station):
    node = Node(station, session=7)
    assert node.start(0) == Join("a", 7)
    return node


def results(node):
    return [step.result for step in node.station.policy.steps]


def test_whatever_goes_unanswered_is_repeated(node):
    assert [node.tick(0.9), node.tick(1.0), node.tick(1.1)] == [None, Join("a", 7), None]
    act = node.receive(Welcome(4), 2)
    assert [node.tick(2.9), node.tick(3)] == [None, act]


def test_lockstep_learns_before_it_acts_and_real_time_does_not(station):
    for slot_us, owed in (0, 0), (REAL_TIME, 1):
        node = Node(station, 7)
        node.receive(Welcome(0, slot_us), 0)
        assert node.receive(Feedback(0, ACK), 0).slot == 1
        assert station.policy.owed_updates == owed


def test_repeated_and_unfitting_messages_teach_nothing(node):
    node.receive(Welcome(4), 0)
    for message in Welcome(9), Feedback(3, ACK), Feedback(4, Result.IDLE), Feedback(6, ACK):
        assert node.receive(message, 0) is None
    assert (results(node), node.drops.counts) == ([], {"repeated": 2, "malformed": 2})


def test_a_missed_slot_is_silence_and_keeps_its_frame(node):
    node.receive(Welcome(0, REAL_TIME), 0)
    act = node.receive(Feedback(2, MISSED), 0)
    assert results(node) == [MISSED] * 3
    for step in node.station.policy.steps:
        assert (step.action, step.reward, step.observation.retries) == (Action.SENSE, 0, 0)
    assert (act.slot, act.waited, act.offered) == (3, 3, 1)


def test_a_backlog_is_worked_off_without_choosing(node):
    node.receive(Welcome(0, REAL_TIME), 0)
    assert not any(node.receive(Feedback(slot, MISSED), 0, behind=True) for slot in range(50))
    assert node.receive(Feedback(50, MISSED), 0).slot == 51
    assert (node.station.policy.choices, results(node)) == (2, [MISSED] * 51)


@pytest.mark.parametrize(
    ("slot_us", "slot", "missed"),
    [(REAL_TIME, 16, 5), (REAL_TIME, 0, 1), (REAL_TIME, 2**62, 1000), (0, 16, 0)],
)
def test_a_rejoin_keeps_the_history_truthful(node, slot_us, slot, missed):
    node.receive(Welcome(10, slot_us), 0)
    assert node.receive(Refused(Reason.NOT_JOINED), 0) == Join("a", 7)
    assert node.receive(Feedback(10, ACK), 0) is None
    assert node.receive(Welcome(slot, slot_us), 0).slot == slot
    assert results(node) == [ACK] + [MISSED] * missed


def test_a_rejoin_draws_no_second_decision(node):
    node.receive(Welcome(10), 0)
    node.receive(Refused(Reason.NOT_JOINED), 0)
    node.receive(Welcome(0), 0)
    assert node.station.policy.choices == 1


def test_a_finished_node_says_no_more(node):
    node.receive(Welcome(0), 0)
    node.receive(End(), 0)
    assert [node.receive(Refused(Reason.NOT_JOINED), 0), node.tick(5)] == [None, None]


@pytest.mark.parametrize("reason", [reason for reason in Reason if reason != Reason.NOT_JOINED])
def test_other_refusals_are_final(node, reason):
    with pytest.raises(InputError, match="node a was refused"):
        node.receive(Refused(reason), 0)


def learn_for(station, slots, update_s, *, called=False):
    """The slots, of 10 ms, that learning ran past the end of. `update_s` is by slot."""
    policy, overruns = station.policy, []
    budget = TrainingBudget(station, lambda: policy.now, lambda: called)
    for slot in range(slots):
        began = policy.now = max(policy.now, slot * 0.01)
        policy.update_s = update_s(slot)
        policy.owed_updates += 5
        budget.learn(began, 0.01)
        if policy.now > began + 0.01:
            overruns.append(slot)
    assert station.updates + station.skipped_updates + policy.owed_updates == 5 * slots
    return overruns


def test_updates_take_the_time_that_is_left(station):
    with capture_logs() as logs:
        assert learn_for(station, 1000, lambda _: 0.002) == []
    assert (station.updates, station.policy.owed_updates, logs) == (3000, MOST_OWED_UPDATES, [])


def test_a_waiting_message_comes_first(station):
    learn_for(station, 100, lambda _: 0.001, called=True)
    assert station.updates == 0


def test_one_slow_update_does_not_end_learning(station):
    assert learn_for(station, 100, lambda slot: 0.05 if slot == 3 else 0.001) == [3]
    assert station.updates == 500


def test_updates_that_never_fit_are_named_and_rarely_tried(station):
    with capture_logs() as logs:
        assert len(learn_for(station, 5000, lambda _: 0.03)) < 10
    assert [(line["event"], line["update_ms"]) for line in logs] == [
        ("updates do not fit in a slot", 30)
    ]


def test_learning_resumes_after_a_busy_spell(station):
    learn_for(station, 2000, lambda slot: 0.02 if slot < 50 else 0.001)
    assert station.updates > 4000


def test_a_frame_from_a_missed_slot_is_passed_up(node, monkeypatch):
    heard = []
    monkeypatch.setattr(node.station.mac._traffic, "heard", heard.append)
    node.receive(Welcome(1, REAL_TIME), 0)
    node.receive(Feedback(1, MISSED, b"a frame"), 0)
    assert (heard, results(node)[-1]) == ([b"a frame"], MISSED)
