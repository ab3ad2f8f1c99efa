"""A policy that takes late feedback is one node across all the lanes."""

import numpy as np
import pytest

from kiss_base.errors import InputError
from node_agent import Action, Policy
from node_agent.methods.robust import weights
from node_agent.settings import NodeSettings
from node_agent.settings.presets import PRESETS
from slot_protocol import Feedback, Reason, Refused, Result, Welcome
from tests.node_agent.application.links import Bench
from tests.node_agent.lanes.test_lanes import Agent, Channel, _logs, packets  # noqa: F401


class EveryThird(Policy):
    """Sends in every third slot of its life, which it can tell only by counting results."""

    takes_late_feedback = True

    def __init__(self, context):
        super().__init__(context)
        self.steps = []

    def choose(self, observation, slot):
        return Action.SENSE if (len(self.steps) + self.feedback_delay) % 3 else Action.TX

    def learn(self, step):
        self.steps.append(step)


EVERY_THIRD = NodeSettings(policy=f"{__name__}:EveryThird")


def robust(**settings):
    return NodeSettings.model_validate(PRESETS["robust"] | {"robust": {"cycle": 48, **settings}})


def sent_in(acts):
    return [act.slot for act in acts if act.transmit]


def test_one_policy_decides_every_slot_and_gets_every_result_in_order():
    agent = Agent("a", EVERY_THIRD)
    channel = Channel([agent], 5)
    channel.run(20)
    (station,) = agent.stations.all
    sent = [6, 9, 12, 15, 18]  # it listens until it has acted in every lane
    assert [slot for slot, frames in enumerate(channel.sent) if frames] == sent
    steps = station.policy.steps
    assert [step.result for step in steps] == [Result.ACK * (s in sent) for s in range(20)]
    assert [step.action is Action.TX for step in steps] == [s in sent for s in range(20)]
    assert [step.observation.idle_count for step in steps[:9]] == [1, 2, 3, 4, 5, 6, 0, 1, 2]


def test_the_count_of_slots_survives_lost_feedback_and_a_change_of_lanes():
    agent = Agent("a", EVERY_THIRD)
    agent.tell(Welcome(0, 1000, 5))
    for slot in range(3):
        agent.tell(Feedback(slot, Result.IDLE))
    agent.tell(Feedback(6, Result.ACK))
    results = [step.result for step in agent.stations.first.policy.steps]
    assert results == [Result.IDLE] * 3 + [Result.MISSED] * 3 + [Result.ACK]
    assert [act.slot for act in agent.lanes.tick(5)] == [7, 8, 9, 10, 11]

    agent.tell(Refused(Reason.NOT_JOINED))
    agent.acts.clear()
    agent.tell(Welcome(19, 1000, 3))
    assert ([act.slot for act in agent.acts], sent_in(agent.acts)) == ([19, 20, 21], [21])


def test_feedback_that_is_sent_again_on_a_new_connection_is_all_taken():
    agent = Agent("a", EVERY_THIRD)
    channel = Channel([agent], 5)
    channel.run(5)
    assert sent_in(agent.acts) == [6, 9]
    agent.tell(Refused(Reason.NOT_JOINED))
    for slot in (4, 5, 6, 7):
        agent.tell(Feedback(slot, Result.ACK if slot == 6 else Result.IDLE))
    agent.acts.clear()
    agent.tell(Welcome(8, 0, 5))
    assert agent.stations.result_counts[:4] == [7, 0, 0, 1]
    assert ([act.slot for act in agent.acts], sent_in(agent.acts)) == ([8, 9, 10, 11, 12], [9, 12])


@pytest.mark.parametrize("lanes", [7, 17, 63])
def test_robust_nodes_form_one_schedule_across_the_lanes(lanes):
    channel = Channel([Agent(name, robust(predictor=False)) for name in "abcdef"], lanes)
    channel.run(2500)
    assert len(channel.agents[0].stations.all) == 1
    assert sum(len(frames) == 1 for frames in channel.sent[-500:]) > 0.8 * 500


def test_robust_carries_packets_in_order_through_a_restart_with_other_lanes(tmp_path):
    settings = robust()
    before, listener = Agent("a", settings, Bench("a"), tmp_path), Agent("b", settings, Bench("b"))
    before.queue(packets(60))
    Channel([before, listener], 9).run(1200)
    assert listener.bench.port.received == packets(60)
    before.stations.save_now()
    assert not list(tmp_path.glob("lane-*"))

    for lanes, keeps_predictor in ((9, True), (4, False), (1, False)):
        after = Agent("a", settings, Bench("a"), tmp_path)
        channel = Channel([after, listener], lanes)
        policy = after.stations.first.policy
        keeps_phases = policy.scheduler.phases == before.stations.first.policy.scheduler.phases
        assert keeps_phases == (lanes > 1)
        assert np.array_equal(policy.weights, weights.read(weights.shipped(lanes - 1)))
        assert policy.predictor.has_learned == keeps_predictor
        after.queue([b"%d" % lanes])
        channel.run(200)
        assert listener.bench.port.received[-1] == b"%d" % lanes


def test_named_weights_stay_whatever_the_delay():
    agent = Agent("a", robust(predictor=False, weights=str(weights.SHIPPED)))
    agent.tell(Welcome(0, 0, 9))
    assert np.array_equal(agent.stations.first.policy.weights, weights.read(weights.SHIPPED))


def test_the_predictor_foresees_the_slot_that_is_being_decided():
    """A signal spoils 2 slots in 7, and the delay is no multiple of that period."""
    agent, sent = Agent("a", robust()), []
    agent.tell(Welcome(0, 0, 11))
    for slot in range(4000):
        sent.append(agent.acts.popleft().transmit)
        results = (Result.IDLE, Result.ACK) if slot % 7 > 1 else (Result.COLLISION, Result.NO_ACK)
        agent.tell(Feedback(slot, results[sent[-1]]))
    shares = [np.mean(sent[3500 + phase :: 7]) for phase in range(7)]
    assert max(shares[:2]) < 0.05
    assert min(shares[2:]) > 0.8


def test_a_replay_that_is_shorter_than_the_delay_is_refused():
    settings = robust()
    learner = settings.learner.model_copy(update={"replay_size": 40})
    with pytest.raises(InputError, match="40 slots late, so the predictor cannot learn"):
        Agent("a", settings.model_copy(update={"learner": learner})).tell(Welcome(0, 0, 41))
