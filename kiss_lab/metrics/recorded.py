"""The little that measuring needs from a run's settings."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from channel_emulator.media.settings import ChannelSettings
from channel_emulator.settings import MAX_NODES
from kiss_base.errors import InputError
from kiss_base.section import AnyCase
from kiss_lab.runs.folder import SETTINGS_NAME
from kiss_lab.settings.keys import explain
from kiss_lab.settings.layers import read_toml
from kiss_lab.settings.model import MAX_SLOTS, EnergySettings, MetricsSettings
from node_agent.mac.sensing import Sensing
from node_agent.settings.baselines import (
    MAX_FRAME_SLOTS,
    AlohaQSettings,
    PAlohaSettings,
    TdmaSettings,
    is_told_baseline,
)
from node_agent.settings.plugins import POLICIES
from node_agent.settings.schedule import ScheduleSettings

# The settings that show what a baseline was told.
_TOLD = ("node_count", "p_aloha", "aloha_q", "tdma")


class Group(NamedTuple):
    name: str
    policy: str
    ids: list[str]
    aloha_q_frame: int | None
    sensing: Sensing
    method: str  # the formulation if one is named, and else the policy, which may imply one
    saturated: bool
    cycle: int | None
    deadline: int | None
    told_node_count: bool


class _RecordedMac(BaseModel):
    sensing: Annotated[Sensing | None, AnyCase] = None
    deadline: int | None = Field(None, ge=1, le=MAX_SLOTS)


class _RecordedTraffic(BaseModel):
    kind: str | None = None


class _RecordedCycle(BaseModel):
    cycle: int | None = Field(None, ge=2, le=4096)


class _RecordedGroup(BaseModel):
    name: str = ""
    nodes: int = Field(1, ge=1, le=MAX_NODES)
    policy: str | None = None
    formulation: str | None = None
    traffic: _RecordedTraffic = Field(default_factory=_RecordedTraffic)
    mac: _RecordedMac = Field(default_factory=_RecordedMac)
    node_count: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    p_aloha: PAlohaSettings | None = None
    aloha_q: AlohaQSettings | None = None
    tdma: TdmaSettings | None = None
    schedule: _RecordedCycle = Field(default_factory=_RecordedCycle)
    robust: _RecordedCycle = Field(default_factory=_RecordedCycle)


class _RecordedChannel(BaseModel, extra="allow"):
    idle_slot: float = Field(1.0, gt=0, le=1)


class _RecordedEmulator(BaseModel):
    slot_ms: float | None = None


class Recorded(BaseModel):
    """Other keys are ignored, so a run can be measured where its policy cannot be loaded."""

    nodes: int | None = Field(None, ge=1, le=MAX_NODES)
    slots: int | None = None
    seed: int | None = None
    policy: str = "kiss"
    formulation: str | None = None
    traffic: _RecordedTraffic = Field(default_factory=_RecordedTraffic)
    channel: _RecordedChannel = Field(default_factory=_RecordedChannel)
    mac: _RecordedMac = Field(default_factory=_RecordedMac)
    node_count: int | None = Field(None, ge=1, le=MAX_FRAME_SLOTS)
    p_aloha: PAlohaSettings = Field(default_factory=PAlohaSettings)
    aloha_q: AlohaQSettings = Field(default_factory=AlohaQSettings)
    tdma: TdmaSettings = Field(default_factory=TdmaSettings)
    schedule: _RecordedCycle = Field(default_factory=_RecordedCycle)
    robust: _RecordedCycle = Field(default_factory=_RecordedCycle)
    energy: EnergySettings = Field(default_factory=EnergySettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    emulator: _RecordedEmulator = Field(default_factory=_RecordedEmulator)
    groups: list[_RecordedGroup] = Field(default_factory=list, max_length=MAX_NODES)

    @property
    def cycle(self) -> int:
        """The slots on which to fold a picture of the run. A changed setting comes first."""
        usual = ScheduleSettings().cycle
        return next((g.cycle for g in self.members if g.cycle and g.cycle != usual), usual)

    @cached_property
    def members(self) -> list[Group]:
        """The groups, each with a name of its own; or, if there are none, one with no name."""
        groups = self.groups or [_RecordedGroup(nodes=self.nodes or 1)]
        total = sum(group.nodes for group in groups)
        found: dict[str, Group] = {}
        first = 0
        for index, group in enumerate(groups):
            name = group.name or (f"group {index}" if self.groups else "")
            while name in found:
                name = f"{name} ({index})"
            ids = [str(number) for number in range(first, first + group.nodes)]
            found[name] = self._member(name, group, ids, total)
            first += group.nodes
        return list(found.values())

    def group_of(self, node_id: str) -> Group:
        """A lone emulator's nodes can have any id, and then take the run's own settings."""
        return self._by_id.get(node_id) or self._member("", _RecordedGroup(), [], None)

    def _member(self, name: str, group: _RecordedGroup, ids: list[str], total: int | None) -> Group:
        policy = group.policy or self.policy
        method = group.formulation or self.formulation or policy
        own = self.model_copy(update={key: value for key, value in group if value and key in _TOLD})
        frame = total and (own.aloha_q.frame or own.node_count or total)
        return Group(
            name,
            policy,
            ids,
            frame if policy == "aloha-q" else None,
            group.mac.sensing or self.mac.sensing or "full",
            method,
            (group.traffic.kind or self.traffic.kind or "saturated") == "saturated",
            (group.robust.cycle or self.robust.cycle)
            if method == "robust"
            else (group.schedule.cycle or self.schedule.cycle),
            group.mac.deadline or self.mac.deadline,
            is_told_baseline(policy, own) if policy in POLICIES.built_in else bool(own.node_count),
        )

    @property
    def limits_on_hearing(self) -> list[str]:
        try:
            return ChannelSettings.model_validate(self.channel.model_extra).limits_on_hearing
        except ValidationError:
            return []

    @cached_property
    def _by_id(self) -> dict[str, Group]:
        return {node_id: group for group in self.members for node_id in group.ids}


def read_recorded(folder: Path) -> Recorded:
    path = folder / SETTINGS_NAME
    try:
        return Recorded.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
