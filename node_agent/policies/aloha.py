"""Slotted ALOHA: with a fixed probability, and with exponential backoff."""

from node_agent.policies.base import Policy, PolicyContext
from node_agent.random_block import RandomBlock
from node_agent.settings.baselines import DEFAULT_FRAME_SLOTS
from node_agent.types import ACK, SENSE, TX, Action, Observation, State, Step


class PAloha(Policy):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        p = self.settings.p_aloha.p
        self._probability = 1 / (context.node_count or DEFAULT_FRAME_SLOTS) if p is None else p
        self._uniform = RandomBlock(self.rng, "random")

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if observation.buffer and self._uniform.draw() < self._probability:
            return TX
        return SENSE

    def save(self) -> State:
        return {"draws": list(self._uniform.unused)}

    def restore(self, state: State) -> None:
        self._uniform.unused = list(state.get("draws", ()))


class EbAloha(Policy):
    """Before each attempt, wait a number of slots drawn uniformly from [0, window)."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._doublings = 0
        self._backoff = self._draw_backoff()

    def choose(self, observation: Observation, slot: int | None) -> Action:
        if not observation.buffer and self.settings.eb_aloha.pause_when_empty:
            return SENSE
        if self._backoff:
            self._backoff -= 1
        elif observation.buffer:
            return TX
        else:
            self._backoff = self._draw_backoff()
        return SENSE

    def learn(self, step: Step) -> None:
        if step.action is TX:
            doubled = min(self._doublings + 1, self.settings.eb_aloha.doublings)
            self._doublings = 0 if step.result is ACK else doubled
            self._backoff = self._draw_backoff()

    def _draw_backoff(self) -> int:
        return int(self.rng.random() * (self.settings.eb_aloha.window << self._doublings))

    def save(self) -> State:
        return {"doublings": self._doublings, "backoff": self._backoff}

    def restore(self, state: State) -> None:
        self._doublings, self._backoff = state["doublings"], state["backoff"]
