"""All that a node is told. The node count is not among it."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, field_validator

from kiss_base.section import AnyCase, Section
from node_agent.learner.settings import LearnerSettings, NetworkSettings
from node_agent.mac import MacSettings
from node_agent.policies.registry import canonical_name
from node_agent.policies.settings import BaselineSettings
from node_agent.reward import RewardSettings
from node_agent.traffic.settings import TrafficSettings


class _KissSettings(Section):
    policy: str = "kiss"
    """A built-in or installed policy's name, FILE.onnx, or module:Class."""
    engine: Annotated[Literal["auto", "fused", "torch"], AnyCase] = "auto"
    """What computes the network. auto is fused where that applies, else torch."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Free-form settings for a policy of your own, as `options.NAME`."""
    traffic: TrafficSettings = Field(default_factory=TrafficSettings)
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    learner: LearnerSettings = Field(default_factory=LearnerSettings)

    _canonical_policy = field_validator("policy")(canonical_name)


class NodeSettings(BaselineSettings, _KissSettings):
    """The defaults are the paper's; node_agent.presets holds the departures from them."""
