"""The paper's learner, set to foresee the slots that something outside will spoil."""

from collections import deque
from dataclasses import replace

from kiss_base.errors import InputError
from node_agent.learner.replay import REWARD, USABLE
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
# What was thought of a slot: the chance of its being clear, `suspects` and `passing`.
_Forecast = tuple[float | None, bool, bool]
_NO_FORECAST: _Forecast = None, False, False


class Predictor(KissPolicy):
    """Q(TX) comes to be twice the chance that the coming slot is clear, less 1.

    The coming slot is the one being decided. The results of `delay` slots before it are not known.
    """

    def __init__(self, context: PolicyContext, delay: int = 0) -> None:
        super().__init__(replace(context, features=FEATURES))
        if delay >= (size := self.settings.learner.replay_size):
            raise InputError(
                f"feedback is {delay} slots late, so the predictor cannot learn with a "
                f"learner.replay_size of {size}; raise it, or set robust.predictor=false"
            )
        self._earlier = deque([_NO_FORECAST] * delay)  # of those slots, oldest first
        self._threshold = self.settings.robust.threshold
        self._usual_slots = self.settings.robust.usual_slots
        self._usual = 1.0  # the mean of the chances that it has given lately
        self._chance: float | None = None  # that the coming slot is clear
        self.suspects = False  # that the coming slot will be spoilt
        self.passing = False

    @property
    def has_learned(self) -> bool:
        return self._slots > 0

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
        if earlier := self._earlier:
            earlier.append((self._chance, self.suspects, self.passing))
            self._chance, self.suspects, self.passing = earlier.popleft()
        # Once nobody collides with a TDMA neighbour, its successes are all that shows it.
        spoilt = result is COLLISION or result is NO_ACK or (self.suspects and result is SUCCESS)
        # Most tries of a new phase fail, and say nothing of the outside.
        if result is MISSED or (result is NO_ACK and not own_phase):
            features, lesson = _UNKNOWN
        else:
            features, lesson = _SPOILT if spoilt else _CLEAR
        self.store(TX, result, lesson.reward, features, _UNKNOWN[1] if earlier else lesson)
        if earlier and lesson.keep:
            self._teach_late(lesson.reward)
        if self._chance is not None:
            self._usual += (self._chance - self._usual) / min(self._slots or 1, self._usual_slots)
        passed, self._chance, self.suspects, self.passing = self.passing, None, False, False
        return passed and spoilt

    def _teach_late(self, reward: float) -> None:
        """The lesson goes with the history from which its slot had to be foreseen."""
        replay, age = self._replay, len(self._earlier)
        if replay.written - age > self.settings.network.history:
            row = replay.rows[(replay.written - 1 - age) % len(replay.rows)]
            row[REWARD], row[USABLE] = reward, True
            replay.counts[-1] += 1

    def save(self) -> State:
        own: State = {"usual": self._usual, "chance": self._chance}
        own |= {"earlier": list(self._earlier)} if self._earlier else {}
        return super().save() | own | {"suspects": self.suspects, "passing": self.passing}

    def restore(self, state: State) -> None:
        usual, chance = state.get("usual"), state.get("chance")
        earlier = deque((c, bool(s), bool(p)) for c, s, p in state.get("earlier", ()))
        if len(earlier) != len(self._earlier):
            raise InputError("the saved predictor learned with another feedback delay")
        for share in (usual, chance or 0, *(each[0] or 0 for each in earlier)):
            if not isinstance(share, int | float) or not 0 <= share <= 1:
                raise InputError("the saved predictor's 'usual' or 'chance' is not from 0 to 1")
        super().restore(state)
        self._usual, self._chance, self._earlier = state["usual"], chance, earlier
        self.suspects, self.passing = bool(state.get("suspects")), bool(state.get("passing"))
