"""All that a node is told. The node count is among it only for a baseline defined to know it."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, JsonValue, ValidationInfo, field_validator

from kiss_base.conditions import needs
from kiss_base.section import AnyCase, Section
from node_agent.conditions import OBSERVERS, REWARDED, read_by, under
from node_agent.learner.settings import LearnerSettings, NetworkSettings
from node_agent.mac.settings import MacSettings
from node_agent.settings.baselines import MAX_FRAME_SLOTS, BaselineSettings, is_told_baseline
from node_agent.settings.plugins import FORMULATIONS, LEARNERS, PLUGINS, POLICIES
from node_agent.settings.reward import RewardSettings
from node_agent.settings.robust import HAS_PREDICTOR, RobustSettings
from node_agent.settings.schedule import ScheduleSettings
from node_agent.traffic.settings import TrafficSettings

_OWN_FORMULATIONS = {"schedule-table": "schedule", "robust": "robust"}

_SYNTHETIC = needs(lambda s: not s.application.has_port, "the frames come from an application")
_IS_TOLD = needs(lambda s: s.told_node_count, "the policy is not told the number of nodes")


class _KissSettings(Section):
    policy: str = "kiss"
    """What chooses the node's actions: a name, FILE.onnx, FILE.json or FILE.py:Class."""
    formulation: Annotated[str | None, read_by(*OBSERVERS, *_OWN_FORMULATIONS)] = Field(
        None, min_length=1
    )
    """What the node observes and is rewarded for: a name or FILE.py:Class.
    If it is unset, `mac.pacing.enabled` chooses between paper and paced."""
    engine: Annotated[
        Literal["auto", "fused", "torch"], AnyCase, read_by(*LEARNERS), HAS_PREDICTOR
    ] = "auto"
    """What computes the neural network. `auto` takes the fused C engine if it can, else torch."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings for a class of your own. Give each one as `options.NAME`."""
    node_count: Annotated[int | None, _IS_TOLD] = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    """The N for a baseline that is told it. If it is unset, `kiss run` gives the true number."""
    traffic: Annotated[TrafficSettings, _SYNTHETIC] = Field(default_factory=TrafficSettings)
    mac: MacSettings = Field(default_factory=MacSettings)
    reward: Annotated[RewardSettings, read_by(*REWARDED), under("paper", "paced")] = Field(
        default_factory=RewardSettings
    )
    schedule: Annotated[
        ScheduleSettings, read_by(*OBSERVERS, "schedule-table"), under("schedule")
    ] = Field(default_factory=ScheduleSettings)
    robust: Annotated[RobustSettings, read_by("robust", ".onnx", ".json"), under("robust")] = Field(
        default_factory=RobustSettings
    )
    network: Annotated[NetworkSettings, read_by(*LEARNERS), HAS_PREDICTOR] = Field(
        default_factory=NetworkSettings
    )
    learner: Annotated[LearnerSettings, read_by(*LEARNERS), HAS_PREDICTOR] = Field(
        default_factory=LearnerSettings
    )

    @field_validator("policy", "formulation")
    @classmethod
    def _canonical_name(cls, name: str | None, info: ValidationInfo) -> str | None:
        return name and PLUGINS[str(info.field_name)].canonical(name)

    @property
    def formulation_name(self) -> str:
        if self.formulation is None and self.policy in _OWN_FORMULATIONS:
            return _OWN_FORMULATIONS[self.policy]
        return self.formulation or ("paced" if self.mac.pacing.enabled else "paper")

    @property
    def policy_kind(self) -> str | None:
        """A built-in policy's name, or the suffix of a policy in a file. None for a user's own."""
        if self.policy in POLICIES.built_in:
            return self.policy
        suffix = Path(self.policy).suffix.lower()
        return suffix if suffix in POLICIES.by_suffix else None

    @property
    def told_node_count(self) -> bool:
        """Whether the policy is a baseline that is told it. This loads a user's class."""
        if self.policy_kind is None:
            return bool(getattr(POLICIES.load(self.policy), "told_node_count", False))
        return is_told_baseline(self.policy, self)

    @property
    def formulation_kind(self) -> str | None:
        """None for a user's own."""
        return self.formulation_name if self.formulation_name in FORMULATIONS.built_in else None

    @property
    def plugin_names(self) -> dict[str, str]:
        """The classes that the node loads, under their keys in `PLUGINS`."""
        traffic = {"traffic.kind": self.traffic.kind} if self.traffic.is_users else {}
        model = {"network.model": self.network.model} if self.network.is_own else {}
        return {"policy": self.policy, "formulation": self.formulation_name} | traffic | model

    @property
    def effective_mac(self) -> MacSettings:
        """`mac`, with `pacing.enabled` true just when the formulation is the paced one."""
        pacing = self.mac.pacing.model_copy(update={"enabled": self.formulation_name == "paced"})
        return self.mac.model_copy(update={"pacing": pacing})


class NodeSettings(BaselineSettings, _KissSettings):
    """The defaults are the paper's; node_agent.settings.presets holds the departures from them."""
