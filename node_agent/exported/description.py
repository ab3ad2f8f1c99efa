"""What an exported file says about itself, in its metadata."""

from typing import Any

from pydantic import BaseModel, Field

from node_agent.learner.settings import NetworkSettings
from node_agent.mac import MacSettings
from node_agent.reward import RewardSettings

FORMAT_VERSION = 1
VERSION_KEY = "kiss.format_version"
SETTINGS_KEY = "kiss.settings"
# For people; no program reads these.
LAYOUT = {
    "kiss.history": (
        "float32 [batch, history, 5], oldest slot first, zeros before the first slot. Columns: "
        "frame waiting (0 or 1); channel (0 idle, 1 success, -1 collision or not sensed); "
        "retries; idle count; action taken (0 TX, 1 sense). Each is as it stands after its slot."
    ),
    "kiss.noise": "float32, fresh standard normal values for each decision; absent with --mean.",
    "kiss.q_values": "float32 [batch, 2]: TX, then sense. Transmit unless sense is the larger.",
}


class Description(BaseModel):
    node_id: str
    slots_trained: int
    epsilon: float = Field(ge=0, le=1)  # probability of a random action
    explore_tx: float = Field(ge=0, le=1)  # probability that a random action is TX
    network: NetworkSettings
    mac: MacSettings
    reward: RewardSettings

    @property
    def node_rules(self) -> dict[str, Any]:
        """The settings that shaped the policy's observations, as a settings layer."""
        return self.model_dump(mode="json", include={"network", "mac", "reward"})
