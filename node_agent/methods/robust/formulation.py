"""The `robust` policy works out its own inputs, so its formulation only shows it the queue."""

from collections.abc import Sequence

from node_agent.formulations.base import Formulation
from node_agent.types import ACK, SlotReport

FEATURES = {
    "had_frame": "1 if a frame was waiting when the last slot began, else 0.",
    "has_frame": "1 if a frame is waiting now, else 0.",
}


class RobustFormulation(Formulation):
    features = FEATURES
    method = "node_agent.methods.robust.method:RobustMethod"

    def reward(self, slot: SlotReport) -> float:
        """Only the learning curve reads this."""
        return float(slot.result is ACK)

    def observe(self, slot: SlotReport) -> Sequence[float]:
        return slot.had_frame, slot.has_frame
