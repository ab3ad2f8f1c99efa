"""The paper's policy: epsilon-greedy on a Bayesian double DQN."""

from collections.abc import Sequence

from kiss_base.errors import InputError, RunError
from node_agent.learner.arrays import saved_count
from node_agent.learner.selection import load_model, make_engine
from node_agent.learner.state import UPDATES, LearnerState
from node_agent.policies.base import FeaturePolicy, PolicyContext
from node_agent.random_block import RandomBlock
from node_agent.types import MISSED, SENSE, TX, Action, LearningFigures, Lesson, State
from slot_protocol import Result


class KissPolicy(FeaturePolicy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        network, learner = self.settings.network, self.settings.learner
        model = load_model(network, len(context.features)) if network.is_own else None
        self._state = LearnerState(network, learner, self.rng, len(context.features), model)
        self._replay = self._state.replay
        self._engine = make_engine(self.settings.engine, self._state)
        self.engine_name = self._engine.name
        self.epsilon = max(learner.epsilon, learner.final_epsilon)
        self._uniform = RandomBlock(self.rng, "random")
        self._slots = 0  # those not missed
        self._updates_reported = 0
        # Read in every slot, where plain attributes are quicker than a model's.
        self._epsilon_decay, self._final_epsilon = learner.epsilon_decay, learner.final_epsilon
        self._updates, self._update_every = learner.updates, learner.update_every
        self._batch_size = learner.batch_size

    @property
    def unlocked_update_size(self) -> int:
        """Weights times batch size, if an update runs without the GIL, and otherwise 0."""
        return self._state.std.size * self._batch_size if self._engine.releases_gil else 0

    def decide(self) -> Action:
        if self._uniform.draw() < self.epsilon:
            return TX if self._uniform.draw() < self.settings.learner.explore_tx else SENSE
        tx, sense = self._engine.q_values()
        return TX if tx >= sense else SENSE

    def store(
        self,
        action: Action,
        result: Result,
        reward: float,
        features: Sequence[float],
        lesson: Lesson | None,
    ) -> None:
        lived = usable = result is not MISSED
        if lesson is not None:
            action, reward, usable = lesson
        self._engine.store(features, action, reward, usable)
        if lived:
            self.epsilon *= self._epsilon_decay
            if self.epsilon < self._final_epsilon:
                self.epsilon = self._final_epsilon
            self._slots += 1
            if not self._slots % self._update_every and self._replay.usable >= self._batch_size:
                self.owed_updates += self._updates

    def train(self, updates: int) -> None:
        # Missed slots may have pushed every transition out since the updates became owed.
        if self._replay.usable and self._engine.train(updates) < updates:
            raise RunError(
                f"learning diverged: the gradient of update {self._state.counters[UPDATES] + 1:,}"
                " is not finite, so it was not applied; check the rewards and"
                " learner.learning_rate"
            )

    def take_learning_figures(self) -> LearningFigures:
        before, self._updates_reported = self._updates_reported, int(self._state.counters[UPDATES])
        updates = self._updates_reported - before
        return LearningFigures(updates, self._engine.take_loss(), self.epsilon)

    def save(self) -> State:
        own = {"epsilon": self.epsilon, "slots": self._slots, "unused": list(self._uniform.unused)}
        return self._state.save() | own

    def restore(self, state: State) -> None:
        slots, epsilon = saved_count(state, "slots"), state.get("epsilon")
        if not isinstance(epsilon, int | float) or not 0 <= epsilon <= 1:
            raise InputError("the saved learner's 'epsilon' is not a probability")
        self._state.restore(state)
        self.take_learning_figures()  # the saved updates are on the curve already
        self._slots, self.epsilon = slots, float(epsilon)
        self._uniform.unused = list(state.get("unused", ()))
