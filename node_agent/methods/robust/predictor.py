"""The paper's learner, set to foresee the slots that something outside will spoil."""

from dataclasses import replace

from kiss_base.errors import InputError
from node_agent.policies.base import PolicyContext
from node_agent.policies.kiss import KissPolicy
from node_agent.types import COLLISION, MISSED, NO_ACK, SUCCESS, TX, Lesson, State
from slot_protocol import Result

FEATURES = {
    "spoilt": "1 if the slot was spoilt, -1 if it was not, and 0 if the node cannot tell.",
    "unknown": "1 if the node cannot tell, else 0.",
}
# The features of a slot, and what sending in it was worth.
_CLEAR = (-1.0, 0.0), Lesson(TX, 1.0)
_SPOILT = (1.0, 0.0), Lesson(TX, -1.0)
_UNKNOWN = (0.0, 1.0), Lesson(TX, 0.0, keep=False)


class Predictor(KissPolicy):
    """Q(TX) comes to be twice the chance that the coming slot is clear, less 1."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(replace(context, features=FEATURES))
        self._threshold = self.settings.robust.threshold
        self._step = 1 / self.settings.learner.replay_size
        self._usual = 1.0  # the share of clear slots, over about the span of the replay
        self.passing = False

    def passes_over(self) -> bool:
        """Against a fixed threshold, a node would shut itself out of a channel that is all bad."""
        if self.epsilon and self._uniform.draw() < self.epsilon:
            self.passing = False  # to explore is to leave the slot to the scheduler
        else:
            self.passing = (1 + self._engine.q_values()[0]) / 2 < self._threshold * self._usual
        return self.passing

    def witness(self, result: Result, own_phase: bool) -> bool:
        """Learn from a slot, and return whether it was passed over with good reason."""
        passed, self.passing = self.passing, False
        # Once nobody collides with a TDMA neighbour, its successes are all that shows it.
        spoilt = result is COLLISION or result is NO_ACK or (passed and result is SUCCESS)
        # Most tries of a new phase fail, and say nothing of the outside.
        if result is MISSED or (result is NO_ACK and not own_phase):
            features, lesson = _UNKNOWN
        else:
            features, lesson = _SPOILT if spoilt else _CLEAR
            self._usual += max(self._step, 1 / (self._slots + 1)) * ((not spoilt) - self._usual)
        self.store(TX, result, lesson.reward, features, lesson)
        return passed and spoilt

    def save(self) -> State:
        return super().save() | {"usual": self._usual, "passing": self.passing}

    def restore(self, state: State) -> None:
        usual = state.get("usual")
        if not isinstance(usual, int | float) or not 0 <= usual <= 1:
            raise InputError("the saved predictor's 'usual' is not a share")
        super().restore(state)
        self._usual, self.passing = float(usual), bool(state.get("passing"))
