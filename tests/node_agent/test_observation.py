import pytest

from kiss_lab import simulate
from node_agent import Action, Policy, Result
from tests.scripted import ScriptedNode


class WaitsEight(Policy):
    def choose(self, observation, slot):
        return Action.TX if observation.idle_count >= 8 else Action.SENSE


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_a_policy_that_waits_eight_slots_sends_in_every_ninth(preset):
    summary = simulate({"policy": WaitsEight, "preset": preset, "nodes": 1, "slots": 180})
    assert summary["throughput"] == pytest.approx(1 / 9)


def test_idle_is_the_count_under_paper_and_the_scaled_urgency_under_paced():
    paper, paced = (ScriptedNode(formulation=name) for name in ("paper", "paced"))
    for node in [paper, paced] * 10:
        node.play(Action.SENSE, Result.IDLE)
    assert paper.observation.idle == paper.observation.idle_count == 10
    assert paper.observation.urgency == 10 / 25
    assert paced.observation.idle_count == 10
    assert 0 < paced.observation.idle == 3 * paced.observation.urgency < 6
    assert list(paced.observation.features) == list(paced.observation)
