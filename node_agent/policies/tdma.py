"""A fixed schedule. It is the one built-in policy that reads the slot number."""

from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings.baselines import DEFAULT_FRAME_SLOTS
from node_agent.types import Action, Observation, State


class Tdma(Policy):
    reads_clock = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        tdma = self.settings.tdma
        self._frame = tdma.frame or context.node_count or DEFAULT_FRAME_SLOTS
        self._assigned = None if tdma.slots is None else frozenset(tdma.slots)
        self._drawn = int(self.rng.integers(self._frame))

    def choose(self, observation: Observation, slot: int | None) -> Action:
        assert slot is not None
        own = (self._drawn,) if self._assigned is None else self._assigned
        return Action.TX if observation.buffer and slot % self._frame in own else Action.SENSE

    def save(self) -> State:
        return {"drawn": self._drawn}

    def restore(self, state: State) -> None:
        self._drawn = int(state["drawn"]) % self._frame
