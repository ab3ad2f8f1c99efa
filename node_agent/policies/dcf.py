"""The distributed coordination function of IEEE 802.11, without RTS and CTS."""

from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import COLLISION, IDLE, SENSE, SUCCESS, TX, Action, Observation, State, Step


class Dcf(Policy):
    """Unlike `EbAloha`'s, its backoff counts only idle slots, and a new frame resets its window."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._backoff = self._draw_backoff(retries=0)

    def choose(self, observation: Observation, slot: int | None) -> Action:
        return TX if observation.buffer and not self._backoff else SENSE

    def learn(self, step: Step) -> None:
        action, result, _, observation = step
        if action is TX:
            self._backoff = self._draw_backoff(observation.retries)
        elif self._backoff:
            self._backoff -= result is IDLE
        elif observation.buffer and result in (SUCCESS, COLLISION):
            # Only a frame that finds the channel idle may go without a backoff.
            self._backoff = self._draw_backoff(observation.retries)

    def _draw_backoff(self, retries: int) -> int:
        dcf = self.settings.dcf
        return int(self.rng.integers(dcf.window << min(retries, dcf.doublings)))

    def save(self) -> State:
        return {"backoff": self._backoff}

    def restore(self, state: State) -> None:
        self._backoff = int(state["backoff"])
