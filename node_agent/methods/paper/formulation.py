"""The observation and the reward of arXiv:2606.00266, equations (4) and (5)."""

from collections.abc import Sequence

from node_agent.formulations.base import Formulation, FormulationContext
from node_agent.formulations.observation import PAPER_FEATURES, paper_values
from node_agent.random_block import RandomBlock
from node_agent.types import ACK, SlotReport, State


class PaperFormulation(Formulation):
    features = PAPER_FEATURES
    method = "node_agent.methods.paper.method:PaperMethod"
    is_observation = True

    def __init__(self, context: FormulationContext) -> None:
        super().__init__(context)
        self._rewards = self.settings.reward
        self._grace, self._grace_std = self._rewards.grace, self._rewards.grace_std
        self._noise = RandomBlock(self.rng, "standard_normal")

    def reward(self, slot: SlotReport) -> float:
        rewards = self._rewards
        if slot.sent:
            if slot.result is ACK:
                return rewards.success if slot.had_frame else rewards.empty_transmission
            return rewards.drop if slot.dropped else rewards.collision
        if not slot.had_frame:
            return rewards.empty_sense
        jitter = self._grace_std * self._noise.draw()
        if slot.idle_count - self._grace < jitter:
            return 0.0
        overdue = slot.idle_count - self._grace - round(jitter)
        return rewards.delay * min(1.0, overdue / rewards.delay_ramp) if overdue else 0.0

    def observe(self, slot: SlotReport) -> Sequence[float]:
        return paper_values(slot, slot.idle_count)

    def save(self) -> State:
        return {"noise": list(self._noise.unused)}

    def restore(self, state: State) -> None:
        self._noise.unused = list(state.get("noise", ()))
