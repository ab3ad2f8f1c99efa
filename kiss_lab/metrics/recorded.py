"""The little that measuring needs from a run's settings."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from channel_emulator.settings import MAX_NODES
from kiss_base.errors import InputError
from kiss_base.section import AnyCase
from kiss_lab.runs.folder import SETTINGS_NAME
from kiss_lab.settings.keys import explain
from kiss_lab.settings.layers import read_toml
from kiss_lab.settings.model import EnergySettings, MetricsSettings
from node_agent.mac.sensing import Sensing
from node_agent.settings.baselines import AlohaQSettings
from node_agent.settings.schedule import ScheduleSettings


class Group(NamedTuple):
    name: str
    policy: str
    ids: list[str]
    aloha_q_frame: int | None
    sensing: Sensing


class _RecordedMac(BaseModel):
    sensing: Annotated[Sensing | None, AnyCase] = None


class _RecordedSchedule(BaseModel):
    cycle: int | None = Field(None, ge=2, le=4096)


class _RecordedGroup(BaseModel):
    name: str = ""
    nodes: int = Field(1, ge=1, le=MAX_NODES)
    policy: str | None = None
    mac: _RecordedMac = Field(default_factory=_RecordedMac)
    aloha_q: AlohaQSettings | None = None
    schedule: _RecordedSchedule = Field(default_factory=_RecordedSchedule)


class _RecordedEmulator(BaseModel):
    slot_ms: float | None = None


class Recorded(BaseModel):
    """Other keys are ignored, so a run can be measured where its policy cannot be loaded."""

    nodes: int | None = Field(None, ge=1, le=MAX_NODES)
    slots: int | None = None
    seed: int | None = None
    policy: str = "kiss"
    mac: _RecordedMac = Field(default_factory=_RecordedMac)
    aloha_q: AlohaQSettings = Field(default_factory=AlohaQSettings)
    schedule: _RecordedSchedule = Field(default_factory=_RecordedSchedule)
    energy: EnergySettings = Field(default_factory=EnergySettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    emulator: _RecordedEmulator = Field(default_factory=_RecordedEmulator)
    groups: list[_RecordedGroup] = Field(default_factory=list, max_length=MAX_NODES)

    @property
    def cycle(self) -> int:
        """The slots on which to fold a picture of the run. A group's own setting comes first."""
        cycles = [*(group.schedule.cycle for group in self.groups), self.schedule.cycle]
        return next(filter(None, cycles), ScheduleSettings().cycle)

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
            policy = group.policy or self.policy
            frame = (group.aloha_q or self.aloha_q).frame or total
            ids = [str(number) for number in range(first, first + group.nodes)]
            sensing = group.mac.sensing or self.mac.sensing or "full"
            found[name] = Group(name, policy, ids, frame if policy == "aloha-q" else None, sensing)
            first += group.nodes
        return list(found.values())

    def group_of(self, node_id: str) -> Group:
        """A lone emulator's nodes can have any id, and then take the run's own settings."""
        stranger = Group("", self.policy, [], None, self.mac.sensing or "full")
        return self._by_id.get(node_id, stranger)

    @cached_property
    def _by_id(self) -> dict[str, Group]:
        return {node_id: group for group in self.members for node_id in group.ids}


def read_recorded(folder: Path) -> Recorded:
    path = folder / SETTINGS_NAME
    try:
        return Recorded.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
