"""The C engine in native/, for one layer on the CPU."""

import numpy as np

from kiss_base.errors import InputError
from node_agent.learner._fused import Kernel, instruction_sets
from node_agent.learner.engine import Draws
from node_agent.learner.layout import Floats, dropout_count
from node_agent.learner.state import LearnerState


class FusedEngine:
    def __init__(self, state: LearnerState) -> None:
        network, settings = state.network, state.settings
        instruction_set = _choose_instruction_set(settings.instruction_set)
        self.name = f"fused ({instruction_set})"
        self._state = state
        self._replay = state.replay
        self._kernel = Kernel(
            **network.model_dump(),
            **settings.model_dump(exclude={"instruction_set"}),
            instruction_set=instruction_set,
            kl_scale=settings.kl_weight / settings.replay_size,
            inputs=state.inputs,
            posterior=state.posterior,
            target=state.target,
            first_moment=state.first_moment,
            second_moment=state.second_moment,
            replay=state.replay.rows,
            counters=state.counters,
        )

    def __reduce__(self) -> tuple[type, tuple[LearnerState]]:
        """A copy gets a kernel of its own, on the copied arrays."""
        return type(self), (self._state,)

    def q_values(self) -> tuple[float, float]:
        return self._kernel.q_values(self._replay.written)

    def train(self, updates: int) -> int:
        return self._kernel.train(self._replay.written, updates)

    def take_loss(self) -> float:
        return self._kernel.take_loss()

    def peek_update(self) -> Draws:
        """The random numbers that an update would use now."""
        return self._peek()[0]

    def peek_action(self) -> tuple[Floats, Floats]:
        """The weights' noise and the dropout factors that `q_values` would use now."""
        draws, dropout = self._peek()
        return draws.noise[0], dropout

    def _peek(self) -> tuple[Draws, Floats]:
        batch_size, factors = self._state.settings.batch_size, dropout_count(self._state.network)
        draws = Draws(
            np.empty_like(self._state.posterior),
            np.empty((3, batch_size, factors), np.float32),
            np.empty(batch_size, np.int64),
        )
        for_action = np.empty(factors, np.float32)
        self._kernel.peek_draws(self._replay.written, **draws._asdict(), action_dropout=for_action)
        return draws, for_action


def _choose_instruction_set(wanted: str) -> str:
    usable = instruction_sets()
    if wanted == "auto":
        return usable[0]
    if wanted not in usable:
        raise InputError(
            f"learner.instruction_set is {wanted!r}, but this CPU has only {', '.join(usable)}"
        )
    return wanted
