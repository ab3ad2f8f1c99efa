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
        self._usual_slots = self.settings.robust.usual_slots
        self._usual = 1.0  # the mean of the chances that it has given lately
        self._chance: float | None = None  # that the coming slot is clear
        self.suspects = False  # that the coming slot will be spoilt
        self.passing = False

    def passes_over(self) -> bool:
        """Against a fixed threshold, a node would shut itself out of a channel that is all bad."""
        self._chance = min(max((1 + self._engine.q_values()[0]) / 2, 0.0), 1.0)
        self.suspects = self._chance < self._threshold * self._usual
        # To explore is to leave the slot to the scheduler all the same. The collisions then go on
        # long enough for the slowest learner among the nodes to find their cause too.
        self.passing = self.suspects and self._uniform.draw() >= self.epsilon
        return self.passing

    def witness(self, result: Result, own_phase: bool) -> bool:
        """Learn from a slot, and return whether it was passed over with good reason."""
        # Once nobody collides with a TDMA neighbour, its successes are all that shows it.
        spoilt = result is COLLISION or result is NO_ACK or (self.suspects and result is SUCCESS)
        # Most tries of a new phase fail, and say nothing of the outside.
        if result is MISSED or (result is NO_ACK and not own_phase):
            features, lesson = _UNKNOWN
        else:
            features, lesson = _SPOILT if spoilt else _CLEAR
        self.store(TX, result, lesson.reward, features, lesson)
        if self._chance is not None:
            self._usual += (self._chance - self._usual) / min(self._slots or 1, self._usual_slots)
        passed, self._chance, self.suspects, self.passing = self.passing, None, False, False
        return passed and spoilt

    def save(self) -> State:
        own = {"usual": self._usual, "chance": self._chance}
        return super().save() | own | {"suspects": self.suspects, "passing": self.passing}

    def restore(self, state: State) -> None:
        usual, chance = state.get("usual"), state.get("chance")
        for share in (usual, chance or 0):
            if not isinstance(share, int | float) or not 0 <= share <= 1:
                raise InputError("the saved predictor's 'usual' or 'chance' is not from 0 to 1")
        super().restore(state)
        self._usual, self._chance = state["usual"], chance
        self.suspects, self.passing = bool(state.get("suspects")), bool(state.get("passing"))
