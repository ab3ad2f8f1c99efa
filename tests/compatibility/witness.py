"""A user's policy, written for release 0.1.0, that writes down all that it is shown."""

import json
from pathlib import Path

from node_agent import Action, Policy


def _seen(observation):
    by_name = [getattr(observation, name) for name in ("buffer", "channel", "retries", "idle")]
    assert list(observation) == [*by_name, observation.action]
    return list(observation)


class Witness(Policy):
    def __init__(self, context):
        super().__init__(context)
        self._file = Path(self.settings.options["file"])

    def choose(self, observation, slot):
        self._write("choose", slot, *_seen(observation))
        # Whether a frame waits or not, so that the MAC's rules come into play.
        return Action.TX if self.rng.random() < 0.4 else Action.SENSE

    def learn(self, step):
        action, result, reward, observation = step
        assert (step.reward, step.observation) == (reward, observation)
        assert step.action is action
        assert step.result is result
        self._write("learn", action.name, result.name, reward, *_seen(observation))

    def _write(self, *values):
        with self._file.open("a") as file:
            print(json.dumps(values), file=file)


class FeatureWitness(Witness):
    """It also writes down what release 0.2.0 added to an observation."""

    def learn(self, step):
        super().learn(step)
        seen = step.observation
        self._write("features", *seen.features, seen.idle_count, seen.urgency, *(seen.lesson or ()))
