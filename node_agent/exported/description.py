"""What an exported file says about itself, in its metadata."""

from typing import Any

from pydantic import BaseModel, Field

from node_agent.learner.settings import NetworkSettings
from node_agent.mac.settings import MacSettings
from node_agent.settings.reward import RewardSettings

FORMAT_VERSION = 1
VERSION_KEY = "kiss.format_version"
SETTINGS_KEY = "kiss.settings"
DESCRIPTION_KEY = "kiss.description"
DESCRIPTION_FORMAT = "kiss-onnx-description"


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
