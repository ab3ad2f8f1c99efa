"""What an exported file says about itself, in its metadata."""

from typing import Any, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, JsonValue, model_validator

from node_agent.formulations.base import MAX_FEATURES, FormulationContext
from node_agent.learner.layout import dropout_count, weight_count
from node_agent.learner.settings import TRANSFORMER, NetworkSettings
from node_agent.mac.settings import MacSettings
from node_agent.settings import NodeSettings
from node_agent.settings.plugins import FORMULATIONS
from node_agent.settings.reward import RewardSettings
from node_agent.settings.robust import RobustSettings
from node_agent.settings.schedule import ScheduleSettings

FORMAT_VERSION = 3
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
    schedule: ScheduleSettings = ScheduleSettings()
    robust: RobustSettings = RobustSettings()
    options: dict[str, JsonValue] = {}
    formulation: str = Field("", max_length=300)
    features: dict[str, str] = Field({}, max_length=MAX_FEATURES)
    stateful: bool = False  # whether the graph is the whole node, or only its network
    parameters: list[FiniteFloat] = Field([], max_length=100_000)  # of the method
    own_weights: int | None = Field(None, ge=1)  # how many, if the network is a user's own

    @model_validator(mode="after")
    def _fill_in_for_release_0_1_0(self) -> Self:
        if not self.formulation:
            context = FormulationContext(NodeSettings(mac=self.mac), np.random.default_rng(0))
            self.formulation = context.settings.formulation_name
            self.features = dict(FORMULATIONS.load(self.formulation)(context).features)
        return self

    @property
    def format_version(self) -> int:
        """The lowest that will do. A reader of format 1 feeds any file the paper's five values."""
        if self.stateful:
            return 3
        return 1 if self.is_implied else 2

    @property
    def is_implied(self) -> bool:
        """Whether `mac` alone chooses the formulation, so that a node need not be told its name."""
        return self.formulation == NodeSettings(mac=self.mac).formulation_name

    @property
    def node_rules(self) -> dict[str, Any]:
        """The settings that shaped the policy's observations, as a settings layer."""
        # A file must never cause a user's code to be imported.
        named = self.formulation in FORMULATIONS.built_in and not self.is_implied
        rules = self.model_dump(mode="json", include=NODE_RULES)
        if rules["network"].pop("model") != TRANSFORMER:  # its sizes need not fit the transformer
            rules["network"] = {"history": self.network.history}
        return rules | {"formulation": self.formulation if named else None}

    def weight_count(self, features: int) -> int:
        return self.own_weights or weight_count(self.network, features)

    def noise_size(self, features: int) -> int:
        return self.own_weights or noise_size(self.network, features)


NODE_RULES = Description.model_fields.keys() & NodeSettings.model_fields.keys()
# Those that a stateful file has built in, so that a node cannot change them.
FIXED_RULES = NODE_RULES - {"formulation", "network", "options", "reward"}


def noise_size(network: NetworkSettings, features: int) -> int:
    """The network takes one value for each weight, and then one for each dropout unit."""
    return weight_count(network, features) + dropout_count(network)


def for_files(model: BaseModel) -> dict[str, Any]:
    """Release 0.2.0 refuses later settings, so a file that it could run does not name them."""
    content = model.model_dump(mode="json")
    for key, default in ("sensing", "full"), ("keep", "oldest"), ("deadline", None):
        if content["mac"].get(key, default) == default:
            content["mac"].pop(key, None)
    if content.get("network", {}).get("model") == TRANSFORMER:
        del content["network"]["model"]
    return content
