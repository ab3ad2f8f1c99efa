"""A run worked out in full before anything starts: each node's id, settings and active period."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from channel_emulator.settings import MAX_NODES
from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.seeds import draw_seed
from kiss_lab.runs.baseline_defaults import size_dependent_defaults, with_node_count
from kiss_lab.runs.named_nodes import check_named_nodes
from kiss_lab.runs.node_plan import NodePlan
from kiss_lab.settings.effects import Verdict, describe_unused, judge
from kiss_lab.settings.keys import check_key
from kiss_lab.settings.layers import Layer, merge, read_scenario
from kiss_lab.settings.model import DEFAULT_NODES, DEFAULT_SLOTS, Group, Settings
from kiss_lab.settings.nested import differences
from kiss_lab.settings.resolve import changed_pacing, resolve, unfit_cycle
from kiss_lab.settings.scenario_files import is_shipped
from node_agent import Formulation, Policy, TrafficSource
from node_agent.learner.layout import weight_count
from node_agent.learner.replay import AFTER_INPUTS
from node_agent.settings import NodeSettings
from node_agent.settings.plugins import FORMULATIONS, LEARNERS, POLICIES
from node_agent.traffic.settings import SOURCES
from slot_protocol.roster import ActivePeriod

# The posterior, the target and Adam's two moments each hold a mean and a deviation.
_COPIES_OF_WEIGHTS = 8
_NEVER_ADAPT = ("p-aloha", "tdma")


@dataclass(frozen=True)
class RunPlan:
    settings: Settings  # complete: as a scenario, it gives this plan again
    seed: int
    slots: int
    nodes: list[NodePlan]
    given: Layer = field(default_factory=dict, compare=False)
    group_settings: list[Settings] = field(default_factory=list, compare=False)

    @property
    def schedule(self) -> dict[str, ActivePeriod]:
        return {node.node_id: node.active for node in self.nodes}

    @property
    def plugins(self) -> list[tuple[str, str]]:
        """The kind and the name of each class that the nodes run."""
        return sorted({item for node in self.nodes for item in node.settings.plugin_names.items()})

    def verdicts(self, command: Command, ours: Layer | None = None) -> Iterator[Verdict]:
        """Whether each setting given can have an effect when `command` runs this plan.

        `ours` came from a shipped file, so the user is not to be warned of it.
        """
        theirs = differences(self.given, ours or {})
        return judge(theirs, resolve(self.given), self.group_settings, command)

    def changed_pacing(self) -> list[str]:
        groups = self.group_settings or [self.settings]
        return [warning for settings in groups for warning in changed_pacing(settings)]

    def cautions(self) -> list[str]:
        """Warnings of settings that take effect, but do not go together."""
        groups = self.group_settings or [self.settings]
        cycles = [warning for settings in groups for warning in unfit_cycle(settings)]
        return list(dict.fromkeys([*self.changed_pacing(), *cycles, *self._slowed_by_delay()]))

    def _slowed_by_delay(self) -> Iterator[str]:
        delay = self.settings.channel.feedback_delay
        for name in dict.fromkeys(node.settings.policy for node in self.nodes):
            if name not in _NEVER_ADAPT and (copies := _copies(name, delay)) > 1:
                yield (
                    f"the policy {name} needs each result at once, so under channel.feedback_delay "
                    f"a node runs {copies} copies in turn, and adapts that much more slowly; "
                    "the preset robust takes late feedback"
                )

    def warn(self, command: Command, scenario: Path | None = None) -> None:
        ours = read_scenario(scenario) if scenario is not None and is_shipped(scenario) else None
        for warning in (*describe_unused(self.verdicts(command, ours)), *self.cautions()):
            log.warning(warning)


def plan_run(given: Layer, *, checked: bool = False) -> RunPlan:
    """`checked` says that the same plan, but for its seed, has had its nodes' warnings."""
    top = resolve(given)
    if top.groups and top.nodes is not None:
        raise InputError(
            "this scenario has groups, so `nodes` does not apply; use --set groups.0.nodes=N"
        )
    for port in ("bind", "tun", "tnc"):
        if getattr(top.application, port) is not None:
            raise InputError(f"application.{port} is one node's port; use it with `kiss agent`")
    groups = top.groups or [Group(nodes=top.nodes or DEFAULT_NODES)]
    slots = top.slots or DEFAULT_SLOTS
    seed = draw_seed() if top.seed is None else top.seed
    schedule = schedule_of(groups, slots)

    common = {key: value for key, value in given.items() if key != "groups"}
    resolved = [_resolve_group(common, group, index) for index, group in enumerate(groups)]
    resolved = [with_node_count(settings, len(schedule)) for settings in resolved]
    top = top.model_copy(update={"node_count": None if top.groups else resolved[0].node_count})
    # Groups that set no load of their own split the scenario's load between them.
    inheriting = sum(group.nodes for group in groups if not group.has_own_load)
    nodes: list[NodePlan] = []
    for group, settings in zip(groups, resolved, strict=True):
        sharing_load = group.nodes if group.has_own_load else inheriting
        own = settings.for_node().model_dump(mode="json")
        for _ in range(group.nodes):
            index = len(nodes)
            extra = size_dependent_defaults(settings, index, len(schedule), sharing_load)
            node_settings = NodeSettings.model_validate(merge(own, extra))
            nodes.append(NodePlan(str(index), group.name, node_settings, schedule[str(index)]))

    _check_memory(nodes, slots, top.channel.feedback_delay)
    if not checked:
        check_named_nodes(top.channel, nodes, slots)
    complete = {
        "seed": seed,
        "slots": slots,
        "nodes": None if top.groups else len(nodes),
        "groups": [
            _spelt_out(group, settings, top)
            for group, settings in zip(top.groups, resolved, strict=False)
        ],
    }
    in_full = top.model_copy(update=complete)
    return RunPlan(in_full, seed, slots, nodes, given, resolved if top.groups else [])


def schedule_of(groups: list[Group], slots: int | None) -> dict[str, ActivePeriod]:
    """Nodes are numbered from 0, through the groups in order."""
    total = sum(group.nodes for group in groups)
    if total > MAX_NODES:
        raise InputError(f"the groups have {total:,} nodes in all; the limit is {MAX_NODES:,}")
    periods = [group.active_period(index) for group in groups for index in range(group.nodes)]
    changes: Counter[int] = Counter({0: 0})
    for index, (join, leave) in enumerate(periods):
        if leave is not None and leave <= join:
            raise InputError(f"node {index} would leave at slot {leave} but joins at slot {join}")
        changes[join] += 1
        if leave is not None:
            changes[leave] -= 1
    boundaries = sorted(changes)
    for slot, present in zip(boundaries, accumulate(map(changes.get, boundaries)), strict=True):
        if present == 0 and (slots is None or slot < slots):
            raise InputError(f"no node would be present in slot {slot}; one must always be")
    return {str(index): period for index, period in enumerate(periods)}


def _copies(policy: str, delay: int) -> int:
    """How many of the policy one node runs."""
    return delay + 1 if delay and not POLICIES.load(policy, Policy).takes_late_feedback else 1


def _check_memory(nodes: list[NodePlan], slots: int, delay: int) -> None:
    """Refuse learners that cannot fit in this host, by a low estimate: one input each."""
    floats = sum(
        _COPIES_OF_WEIGHTS
        * weight_count(node.settings.network, inputs=1)
        * _copies(node.settings.policy, delay)
        + (1 + len(AFTER_INPUTS)) * min(node.settings.learner.replay_size, slots)
        for node in nodes
        if node.settings.policy in LEARNERS
    )
    needed, installed = 4 * floats, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > installed:
        raise InputError(
            f"these nodes need over {needed / 1e9:,.0f} GB of memory, and this host has "
            f"{installed / 1e9:,.0f} GB; use fewer nodes, or a smaller network or replay"
        )


def _resolve_group(common: Layer, group: Group, index: int) -> Settings:
    for key in group.overrides:
        check_key(f"groups.{index}.{key}")
    try:
        settings = resolve(merge(common, group.overrides))
    except InputError as error:
        raise InputError(f"group {group.name or index!r}: {error}") from None
    POLICIES.load(settings.policy, Policy)
    FORMULATIONS.load(settings.formulation_name, Formulation)
    if settings.traffic.is_users:
        SOURCES.load(settings.traffic.kind, TrafficSource)
    return settings


def _spelt_out(group: Group, settings: Settings, top: Settings) -> Group:
    """The group with every section in which it differs, so that no preset has a say."""
    own, common = settings.model_dump(mode="json"), top.model_dump(mode="json")
    tables = {
        key: own[key]
        for key in ("preset", *NodeSettings.model_fields)
        if own[key] != common[key] or key in group.overrides
    }
    if settings.formulation:
        tables["formulation"] = settings.formulation  # or the group's preset could replace it
    if "traffic" in tables and not group.has_own_load:
        # Spelt out, its traffic would name a load, and so claim one of its own.
        tables["traffic"] = {key: own["traffic"][key] for key in group.overrides["traffic"]}
    return Group(**(group.model_dump() | tables))
