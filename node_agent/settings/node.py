"""All that a node is told. The node count is not among it."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, ValidationInfo, field_validator

from kiss_base.section import AnyCase, Section
from node_agent.learner.settings import LearnerSettings, NetworkSettings
from node_agent.mac.settings import MacSettings
from node_agent.settings.baselines import BaselineSettings
from node_agent.settings.plugins import PLUGINS
from node_agent.settings.reward import RewardSettings
from node_agent.settings.robust import RobustSettings
from node_agent.settings.schedule import ScheduleSettings
from node_agent.traffic.settings import TrafficSettings

_OWN_FORMULATIONS = {"schedule-table": "schedule", "robust": "robust"}


class _KissSettings(Section):
    policy: str = "kiss"
    """What chooses the node's actions: a name, FILE.onnx, FILE.json or FILE.py:Class."""
    formulation: str | None = Field(None, min_length=1)
    """What the node observes and is rewarded for: a name or FILE.py:Class.
    If it is unset, `mac.pacing.enabled` chooses between paper and paced."""
    engine: Annotated[Literal["auto", "fused", "torch"], AnyCase] = "auto"
    """What computes the neural network. `auto` takes the fused C engine if it can, else torch."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings for a policy or formulation of your own. Give each one as `options.NAME`."""
    traffic: TrafficSettings = Field(default_factory=TrafficSettings)
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: RewardSettings = Field(default_factory=RewardSettings)
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)
    robust: RobustSettings = Field(default_factory=RobustSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    learner: LearnerSettings = Field(default_factory=LearnerSettings)

    @field_validator(*PLUGINS)
    @classmethod
    def _canonical_name(cls, name: str | None, info: ValidationInfo) -> str | None:
        return name and PLUGINS[str(info.field_name)].canonical(name)

    @property
    def formulation_name(self) -> str:
        if self.formulation is None and self.policy in _OWN_FORMULATIONS:
            return _OWN_FORMULATIONS[self.policy]
        return self.formulation or ("paced" if self.mac.pacing.enabled else "paper")

    @property
    def plugin_names(self) -> dict[str, str]:
        """The classes that the node loads, under their keys in `PLUGINS`."""
        return {"policy": self.policy, "formulation": self.formulation_name}

    @property
    def effective_mac(self) -> MacSettings:
        """`mac`, with `pacing.enabled` true just when the formulation is the paced one."""
        pacing = self.mac.pacing.model_copy(update={"enabled": self.formulation_name == "paced"})
        return self.mac.model_copy(update={"pacing": pacing})


class NodeSettings(BaselineSettings, _KissSettings):
    """The defaults are the paper's; node_agent.settings.presets holds the departures from them."""
