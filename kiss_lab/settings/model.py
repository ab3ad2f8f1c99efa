"""Every setting of every command."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, field_validator

from channel_emulator.media.settings import SOME_NODE_LISTENS, ChannelSettings
from channel_emulator.settings import MAX_NODES, EmulatorSettings
from kiss_base.conditions import RUNS, Command, UsedBy, needs
from kiss_base.errors import suggestion
from kiss_base.section import AnyCase, Section
from kiss_base.seeds import MAX_SEED
from kiss_lab.settings.nested import flattened
from node_agent.application.settings import ApplicationSettings
from node_agent.conditions import EXTERNAL_POLICY, REWARDED, read_by
from node_agent.daemon.settings import AgentSettings
from node_agent.mac.sensing import DEAF_POLICIES
from node_agent.settings import NodeSettings
from node_agent.settings.presets import DEFAULT_PRESET, PRESETS
from radio_bridge.settings import BridgeSettings
from slot_protocol.roster import ActivePeriod

SCENARIO_FORMAT = 1
MAX_SLOTS = 1_000_000_000
DEFAULT_NODES = 10
DEFAULT_SLOTS = 12_000

_EXTERNAL = "kiss_lab.runners.external:External"


def _preset_shows(settings: "Settings") -> bool:
    """False if the other settings spell out a different preset."""
    values, named = flattened(settings.model_dump()), flattened(PRESETS[settings.preset])
    defaults = flattened(NodeSettings().model_dump())
    for preset in PRESETS.values():
        other = defaults | flattened(preset)
        apart = [key for key, value in (defaults | named).items() if other[key] != value]
        if len(apart) > 2 and all(values[key] == other[key] for key in apart):
            return False
    return True


_LABEL = UsedBy(*Command)
_WHOLE_RUN = UsedBy(*RUNS, Command.EMULATOR)
_COUNTS_SLOTS = UsedBy(*RUNS, Command.EMULATOR, Command.BRIDGE, Command.ACCESS_POINT_WITH_NODE)
_NO_GROUPS = needs(lambda s: not s.groups, "the groups give the number of nodes")
_HAS_PRESETS = read_by(*REWARDED, "robust", "paced-aloha", "schedule-table")
_SHOWS = needs(_preset_shows, "the other settings spell out another preset")
_SOME_NODE_SLEEPS = needs(lambda s: "none" in s.sensings, "mac.sensing is not none")


class Group(Section):
    """Nodes that are alike. Any further key is a node setting, for this group alone."""

    model_config = ConfigDict(extra="allow")

    name: str = Field("", max_length=200)
    """The group's name in reports."""
    nodes: int = Field(1, ge=1, le=MAX_NODES)
    """How many nodes it has."""
    join: int = Field(0, ge=0, le=MAX_SLOTS)
    """The slot in which its first node joins."""
    join_every: int = Field(0, ge=0, le=MAX_SLOTS)
    """Each further node joins this many slots after the one before it."""
    leave: int | None = Field(None, ge=1, le=MAX_SLOTS)
    """The slot in which its first node leaves. If this is unset, its nodes stay to the end."""
    leave_every: int = Field(0, ge=0, le=MAX_SLOTS)
    """Each further node leaves this many slots after the one before it."""

    @property
    def overrides(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @property
    def has_own_load(self) -> bool:
        """Otherwise it takes a share of the scenario's, though it may shape its arrivals."""
        traffic = self.overrides.get("traffic", {})
        return any(key in traffic for key in ("kind", "load", "rate", "file"))

    def active_period(self, index: int) -> ActivePeriod:
        leave = None if self.leave is None else self.leave + index * self.leave_every
        return ActivePeriod(self.join + index * self.join_every, leave)


# These two change how a run is measured, and never the run.
class EnergySettings(Section):
    transmit: float = Field(1.0, ge=0, le=1e12)
    """The energy that a node spends to transmit for one slot, in a unit of your choice."""
    sense: Annotated[float, SOME_NODE_LISTENS] = Field(0.5, ge=0, le=1e12)
    """The energy that a node spends to listen for one slot, in the same unit."""
    sleep: Annotated[float, _SOME_NODE_SLEEPS] = Field(0.0, ge=0, le=1e12)
    """The energy that a node spends in a slot in which it sleeps, as `mac.sensing` is `none`."""


class MetricsSettings(Section):
    short_window: int = Field(100, ge=10, le=1_000_000)
    """Short-term fairness, `fairness_short`, is the mean over windows of this many slots."""


class _RunSettings(Section):
    format: Annotated[int, _LABEL] = Field(SCENARIO_FORMAT, ge=1, le=SCENARIO_FORMAT)
    """The version of the scenario format."""
    name: Annotated[str, _LABEL] = Field("", max_length=200)
    """The run's name in reports."""
    description: Annotated[str, _LABEL] = Field("", max_length=2000)
    """What the scenario is for."""
    nodes: Annotated[int | None, _WHOLE_RUN, _NO_GROUPS] = Field(None, ge=1, le=MAX_NODES)
    """How many nodes `kiss run` starts (10 if unset), or an emulator waits for (1 if unset)."""
    slots: Annotated[int | None, _COUNTS_SLOTS] = Field(None, ge=1, le=MAX_SLOTS)
    """How many slots to run. If it is unset, `kiss run` takes 12,000 and an emulator goes on."""
    seed: Annotated[int | None, UsedBy(*RUNS, Command.EMULATOR, Command.AGENT)] = Field(
        None, ge=0, le=MAX_SEED
    )
    """The seed of all random numbers. If it is unset, one is drawn and logged."""
    preset: Annotated[str, AnyCase, _HAS_PRESETS, _SHOWS] = DEFAULT_PRESET
    """The named set of node settings to start from."""

    @field_validator("preset")
    @classmethod
    def _known_preset(cls, name: str) -> str:
        if name not in PRESETS:
            hint = suggestion(name, PRESETS) or f"; use one of {', '.join(PRESETS)}"
            raise ValueError(f"no such preset{hint}")
        return name


class Settings(NodeSettings, _RunSettings):
    groups: Annotated[list[Group], _WHOLE_RUN] = Field(default_factory=list, max_length=MAX_NODES)
    channel: Annotated[
        ChannelSettings, UsedBy(Command.RUN, Command.IN_PROCESS, Command.EMULATOR)
    ] = Field(default_factory=ChannelSettings)
    energy: Annotated[EnergySettings, _WHOLE_RUN] = Field(default_factory=EnergySettings)
    metrics: Annotated[MetricsSettings, _WHOLE_RUN] = Field(default_factory=MetricsSettings)
    emulator: Annotated[EmulatorSettings, UsedBy(Command.EMULATOR)] = Field(
        default_factory=EmulatorSettings
    )
    agent: Annotated[AgentSettings, UsedBy(Command.AGENT, Command.RUN, Command.RADIO)] = Field(
        default_factory=AgentSettings
    )
    application: Annotated[ApplicationSettings, UsedBy(Command.AGENT)] = Field(
        default_factory=ApplicationSettings
    )
    bridge: Annotated[BridgeSettings, UsedBy(Command.BRIDGE)] = Field(
        default_factory=BridgeSettings
    )

    @property
    def policy_kind(self) -> str | None:
        return EXTERNAL_POLICY if self.policy == _EXTERNAL else super().policy_kind

    @property
    def listens(self) -> bool:
        """Whether what the node hears of others can change what it does."""
        return self.policy not in DEAF_POLICIES or self.mac.listen_before_talk

    @property
    def sensings(self) -> set[str]:
        """The `mac.sensing` of each group, or the run's own."""
        own = [flattened(group.overrides).get("mac.sensing") for group in self.groups] or [None]
        return {str(each or self.mac.sensing).strip().lower() for each in own}

    def for_node(self) -> NodeSettings:
        """The part that a node may know. The network's load is not in it."""
        known = {name: getattr(self, name) for name in NodeSettings.model_fields}
        known["traffic"] = self.traffic.model_copy(update={"load": None})
        return NodeSettings.model_construct(**known)
