"""The C engine in native/, for one layer on the CPU."""

from kiss_base.errors import InputError
from node_agent.learner._fused import Kernel, instruction_sets
from node_agent.learner.state import LearnerState


class FusedEngine:
    releases_gil = True

    def __init__(self, state: LearnerState) -> None:
        network, settings = state.network, state.settings
        instruction_set = _choose_instruction_set(settings.instruction_set)
        self.name = f"fused ({instruction_set})"
        self._state = state
        self._kernel = Kernel(
            **network.model_dump(exclude={"model"}),
            **settings.model_dump(exclude={"instruction_set"}),
            instruction_set=instruction_set,
            kl_scale=settings.kl_weight / settings.replay_size,
            inputs=state.inputs,
            posterior=state.posterior,
            target=state.target,
            first_moment=state.first_moment,
            second_moment=state.second_moment,
            std=state.std,
            counters=state.counters,
            replay=state.replay.rows,
            row_counts=state.replay.counts,
        )
        # A Python frame around these would show in a small network's speed.
        self.store = self._kernel.store
        self.q_values = self._kernel.q_values
        self.train = self._kernel.train
        self.take_loss = self._kernel.take_loss

    def __reduce__(self) -> tuple[type, tuple[LearnerState]]:
        """A copy gets a kernel of its own, on the copied arrays."""
        return type(self), (self._state,)


def _choose_instruction_set(wanted: str) -> str:
    usable = instruction_sets()
    if wanted == "auto":
        return usable[0]
    if wanted not in usable:
        raise InputError(
            f"learner.instruction_set is {wanted!r}, but this CPU has only {', '.join(usable)}"
        )
    return wanted
