"""The observation and the reward of arXiv:2606.00266, equations (4) and (5)."""

from collections.abc import Sequence

from node_agent.formulations.base import Formulation, FormulationContext
from node_agent.random_block import RandomBlock
from node_agent.types import ACK, IDLE, SENSE, SUCCESS, TX, SlotReport, State
from slot_protocol import Result

PAPER_FEATURES = {
    "buffer": "1 if a frame is waiting, else 0.",
    "channel": "After sensing: 0 idle, 1 success, -1 collision. "
    "After transmitting or missing the slot: -1.",
    "retries": "Failed attempts of the waiting frame. "
    "It returns to 0 when the frame is acknowledged, or dropped at the retry limit.",
    "idle_count": "Slots spent silent with a frame waiting. "
    "It returns to 0 on any transmission, and when the buffer is empty.",
    "action": "The action just taken: 0 transmit, 1 sense or a missed slot.",
}
_CHANNEL = dict.fromkeys(Result, -1) | {IDLE: 0, SUCCESS: 1}


def paper_values(slot: SlotReport, wait: float) -> tuple[int, int, int, float, int]:
    action = TX if slot.sent else SENSE
    return 1 if slot.has_frame else 0, _CHANNEL[slot.result], slot.retries, wait, action


class PaperFormulation(Formulation):
    features = PAPER_FEATURES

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
