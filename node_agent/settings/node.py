"""All that a node is told. The node count is not among it."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, field_validator

from kiss_base.section import AnyCase, Section
from node_agent.learner.settings import LearnerSettings, NetworkSettings
from node_agent.mac.settings import MacSettings
from node_agent.mac.traffic.settings import TrafficSettings
from node_agent.settings.baselines import BaselineSettings
from node_agent.settings.plugins import FORMULATIONS, POLICIES
from node_agent.settings.reward import RewardSettings


class _KissSettings(Section):
    policy: str = "kiss"
    """A built-in or installed policy's name, FILE.onnx, or module:Class."""
    formulation: str | None = Field(None, min_length=1)
    """What the node observes and is rewarded for: a built-in name or FILE.py:Class."""
    engine: Annotated[Literal["auto", "fused", "torch"], AnyCase] = "auto"
    """What computes the network. auto is fused where that applies, else torch."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Free-form settings for a policy or formulation of your own, as `options.NAME`."""
    traffic: TrafficSettings = Field(default_factory=TrafficSettings)
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    learner: LearnerSettings = Field(default_factory=LearnerSettings)

    @field_validator("policy")
    @classmethod
    def _canonical_policy(cls, name: str) -> str:
        return POLICIES.canonical(name)

    @field_validator("formulation")
    @classmethod
    def _canonical_formulation(cls, name: str | None) -> str | None:
        return name and FORMULATIONS.canonical(name)

    @property
    def formulation_name(self) -> str:
        return self.formulation or ("paced" if self.mac.pacing.enabled else "paper")


class NodeSettings(BaselineSettings, _KissSettings):
    """The defaults are the paper's; node_agent.settings.presets holds the departures from them."""
