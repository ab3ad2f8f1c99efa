"""The statistics of the `adaptive` preset with no network: the control for what learning adds."""

from node_agent.methods.paced.formulation import DUE, Pacing
from node_agent.policies.base import Policy, PolicyContext
from node_agent.types import Action, Observation, State, Step

# At light load the interval is 1, and two frames that collided would do so again for ever.
_MAX_RETRY_PROBABILITY = 0.35


class PacedAloha(Policy):
    """Transmits with probability 1 / interval, and keeps to turns."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._pacing = Pacing(self.settings.mac.pacing)

    def choose(self, observation: Observation, slot: int | None) -> Action:
        pacing = self._pacing
        if not observation.buffer:
            return Action.SENSE
        if pacing.in_turn:
            return Action.TX if pacing.urgency >= DUE else Action.SENSE
        probability = min(1 / pacing.interval, _MAX_RETRY_PROBABILITY if observation.retries else 1)
        return Action.TX if self.rng.random() < probability else Action.SENSE

    def learn(self, step: Step) -> None:
        self._pacing.update(step.result, kept_waiting=False)

    def save(self) -> State:
        return self._pacing.save()

    def restore(self, state: State) -> None:
        self._pacing.restore(state)
