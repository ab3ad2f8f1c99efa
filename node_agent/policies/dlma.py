"""DLMA, in its throughput form: a DQN that is rewarded for anyone's success."""

import numpy as np

from node_agent.policies.base import Policy, PolicyContext
from node_agent.policies.residual_network import Floats, ResidualNetwork
from node_agent.types import Action, LearningFigures, Observation, State, Step
from slot_protocol import Result

# A slot as the network sees it: the action and the outcome, one-hot, and whose success it was.
_FEATURES = {
    #                TX  SENSE  idle  success  collision  own  other's
    Result.IDLE:      (0, 1, 1, 0, 0, 0, 0),
    Result.SUCCESS:   (0, 1, 0, 1, 0, 0, 1),
    Result.COLLISION: (0, 1, 0, 0, 1, 0, 0),
    Result.ACK:       (1, 0, 0, 1, 0, 1, 0),
    Result.NO_ACK:    (1, 0, 0, 0, 1, 0, 0),
    Result.MISSED:    (0, 0, 0, 0, 0, 0, 0),
}  # fmt: skip
_PER_SLOT = 7
_SENSED, _SUCCEEDED = 1, 3

_RMS_DECAY = 0.9
_RMS_EPSILON = 1e-8


class Dlma(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        dlma = self._dlma = self.settings.dlma
        inputs = dlma.history * _PER_SLOT
        self._q_network = ResidualNetwork(inputs, dlma.width, dlma.blocks, len(Action))
        self._target_network = ResidualNetwork(inputs, dlma.width, dlma.blocks, len(Action))
        self._q_network.initialise(self.rng)
        self._target_network.parameters[:] = self._q_network.parameters
        self._mean_square = np.full_like(self._q_network.parameters, _RMS_EPSILON)
        # One slot more than the history is a whole transition: the state, the action, the
        # reward and the next state are all in it.
        self._recent = np.zeros(inputs + _PER_SLOT, np.float32)
        self._replay = np.zeros((dlma.replay_size, len(self._recent)), np.float32)
        self._transitions = 0
        self._had_frame = True  # when the last action was chosen
        self._updates, self._total_loss = 0, 0.0  # since they were last taken

    def choose(self, observation: Observation, slot: int | None) -> Action:
        self._had_frame = bool(observation.buffer)
        if not observation.buffer:
            return Action.SENSE
        if self.rng.random() < self._epsilon():
            return Action.TX if self.rng.random() < 0.5 else Action.SENSE
        tx, sense = self._q_network.forward(self._recent[_PER_SLOT:])
        return Action.TX if tx >= sense else Action.SENSE

    def _epsilon(self) -> float:
        dlma = self._dlma
        return max(dlma.epsilon * dlma.epsilon_decay**self._transitions, dlma.final_epsilon)

    def learn(self, step: Step) -> None:
        self._recent[:-_PER_SLOT] = self._recent[_PER_SLOT:]
        self._recent[-_PER_SLOT:] = _FEATURES[step.result]
        if step.result is not Result.MISSED and (self._had_frame or self._dlma.learn_when_empty):
            self._replay[self._transitions % len(self._replay)] = self._recent
            self._transitions += 1
            if self._transitions >= self._dlma.batch_size:
                self.owed_updates += 1

    def train(self, updates: int) -> None:
        for _ in range(updates):
            self._find_gradient()
            self._descend()

    def _find_gradient(self) -> None:
        size, held = self._dlma.batch_size, min(self._transitions, len(self._replay))
        batch = self._replay[(self.rng.random(size) * held).astype(np.intp)]
        latest = batch[:, -_PER_SLOT:]
        taken = np.arange(size), latest[:, _SENSED].astype(np.intp)
        best_next = self._target_network.forward(batch[:, _PER_SLOT:]).max(axis=1)
        td_target = latest[:, _SUCCEEDED] + self._dlma.gamma * best_next
        q_values = self._q_network.forward(batch[:, :-_PER_SLOT])
        slope = np.zeros_like(q_values)
        td_error = q_values[taken] - td_target
        slope[taken] = td_error / size
        self._updates += 1
        self._total_loss += float(td_error @ td_error) / (2 * size)
        self._q_network.backward(slope)

    def _descend(self) -> None:
        """RMSProp, then the soft update of the target."""
        parameters, gradient = self._q_network.parameters, self._q_network.gradient
        # With epsilon inside the average, a dead unit's entry never decays to a slow denormal.
        work = gradient * gradient
        work += _RMS_EPSILON
        _move(self._mean_square, work, 1 - _RMS_DECAY, work)
        np.divide(gradient, np.sqrt(self._mean_square, out=work), out=work)
        work *= self._dlma.learning_rate
        parameters -= work
        _move(self._target_network.parameters, parameters, self._dlma.tau, work)

    def take_learning_figures(self) -> LearningFigures:
        figures = LearningFigures(self._updates, self._total_loss, self._epsilon())
        self._updates, self._total_loss = 0, 0.0
        return figures

    def _arrays(self) -> dict[str, Floats]:
        return {
            "parameters": self._q_network.parameters,
            "target": self._target_network.parameters,
            "mean_square": self._mean_square,
            "recent": self._recent,
            "replay": self._replay,
        }

    def save(self) -> State:
        copies = {name: array.copy() for name, array in self._arrays().items()}
        return {**copies, "transitions": self._transitions, "had_frame": self._had_frame}

    def restore(self, state: State) -> None:
        if any(np.shape(state[name]) != array.shape for name, array in self._arrays().items()):
            raise ValueError("it was saved with another dlma.history, width, blocks or replay_size")
        for name, array in self._arrays().items():
            array[:] = state[name]
        self._transitions = state["transitions"]
        self._had_frame = bool(state.get("had_frame", True))


def _move(average: Floats, toward: Floats, share: float, work: Floats) -> None:
    np.subtract(toward, average, out=work)
    work *= share
    average += work
