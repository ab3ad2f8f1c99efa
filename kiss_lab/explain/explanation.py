"""Run copies of a frozen policy, count what they do, and run the table that the counts give."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from channel_emulator.recent import Progress
from channel_emulator.record import SlotRecord
from kiss_base.errors import InputError
from kiss_base.logs import ensure_logs, log
from kiss_base.stop import Stop
from kiss_base.wording import counted
from kiss_lab.explain.c_header import size_in_bytes
from kiss_lab.explain.distil import distil
from kiss_lab.explain.features import Feature, FeatureVisits
from kiss_lab.explain.frozen import use_fused_engine
from kiss_lab.explain.subject import find_subject, with_changes
from kiss_lab.explain.visits import Counts, Visits, counted_fields
from kiss_lab.runners.in_process import InProcessRunner, Network
from kiss_lab.runs.folder import claim
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.effects import describe_unused
from kiss_lab.settings.layers import with_values
from kiss_lab.settings.nested import Layer, flattened, merge
from kiss_lab.summary import Summary, summarise
from node_agent.exported.runtime import ExportedNetwork
from node_agent.formulations.paper import PAPER_FEATURES
from node_agent.learner.layout import weight_count
from node_agent.policies.exported import ExportedPolicy, StatefulHost
from node_agent.policies.table import LookupTable
from node_agent.settings.plugins import PAPER_LIKE
from node_agent.station import Station

FORMAT_VERSION = 1
COMPARED = ("throughput", "fairness", "fairness_short", "attempt_probability", "delay_mean")
_DEFAULTS = {"slots": 4000, "seed": 1}

# Given a run's slots, a context in which to report that run's progress.
Showing = Callable[[int], AbstractContextManager[Callable[[Progress], None] | None]]


@dataclass(frozen=True)
class Explanation:
    """Of a policy under the paper or the paced formulation."""

    node_id: str
    plan: RunPlan
    visits: Visits
    table: LookupTable
    with_network: Summary
    with_table: Summary

    @property
    def network_bytes(self) -> int:
        """A 32-bit mean and deviation for each weight."""
        return 8 * weight_count(self.plan.settings.network, len(PAPER_FEATURES))

    def as_dict(self) -> dict[str, Any]:
        network = {name: self.with_network[name] for name in COMPARED}
        table = {name: self.with_table[name] for name in COMPARED}
        return _heading(self.node_id, self.plan) | {
            "idle_from_counts": self.visits.idle_feature,
            "network": network | {"bytes": self.network_bytes},
            "table": table | {"bytes": size_in_bytes(self.table)},
            "states": list(self.visits.rows()),
        }


@dataclass(frozen=True)
class FeatureExplanation:
    """Of a policy under any other formulation."""

    node_id: str
    plan: RunPlan
    features: list[Feature]
    with_network: Summary
    situations: dict[str, Counts] = field(default_factory=dict)  # only `schedule` has any

    @property
    def table(self) -> NoReturn:
        _refuse_table(self.plan)

    def as_dict(self) -> dict[str, Any]:
        return _heading(self.node_id, self.plan) | {
            "features": {feature.name: feature.meaning for feature in self.features},
            "network": {name: self.with_network[name] for name in COMPARED},
            "situations": [
                {"situation": name} | counted_fields(cell)
                for name, cell in self.situations.items()
                if cell[0]
            ],
            "states": [
                {"feature": feature.name, "lowest": low, "highest": high} | counted_fields(cell)
                for feature in self.features
                for (low, high), cell in zip(feature.ranges, feature.counts, strict=True)
            ],
        }


def _heading(node_id: str, plan: RunPlan) -> dict[str, Any]:
    return {
        "format": FORMAT_VERSION,
        "node": node_id,
        "nodes": len(plan.nodes),
        "slots": plan.slots,
        "seed": plan.seed,
        "traffic": plan.settings.traffic.kind,
    }


def _refuse_table(plan: RunPlan) -> NoReturn:
    raise InputError(
        "a lookup table and its C header hold the values of the paper or the paced formulation, "
        f"and this policy observes those of {plan.settings.formulation_name}"
    )


def explain_policy(
    source: Path | str,
    settings: Mapping[str, Any] | None = None,
    *,
    node: str | int | None = None,
    showing: Showing = lambda _: nullcontext(),
    need_table: bool = False,
) -> Explanation | FeatureExplanation:
    """Explain a run folder's node, a checkpoint or an ONNX file.

    `settings`, as for `kiss_lab.simulate`, describe the network in which the policy is watched.
    With `need_table`, a formulation that has no lookup table is refused before the run.
    """
    ensure_logs()
    given = with_values({}, settings)
    for key in ("policy", "groups", "network"):
        if key in given:
            raise InputError(f"`{key}` cannot be set here: every node runs the policy in {source}")

    with tempfile.TemporaryDirectory(prefix="kiss-") as name:
        scratch = Path(name)
        subject = find_subject(Path(source), None if node is None else str(node), scratch)
        common = merge(_DEFAULTS, with_changes(subject.surroundings, given))
        plan = plan_run(common | {"policy": str(subject.model)})
        _warn_of_unused(plan, given)
        if need_table and plan.settings.formulation_name not in PAPER_LIKE:
            _refuse_table(plan)
        watched = _WatchedNetwork(plan)
        with_network = _run(watched, scratch / "network", showing)
        if isinstance(watched.visits, FeatureVisits):
            features = list(watched.visits.binned())
            if not features[0].ranges:
                raise InputError("no node ever had a frame to send; give more traffic or slots")
            situations = {name: np.array(cell) for name, cell in watched.visits.situations.items()}
            return FeatureExplanation(subject.node_id, plan, features, with_network, situations)

        visits = watched.visits.binned()
        origin = (
            f"Distilled from node {subject.node_id[:64]} among "
            f"{counted(len(plan.nodes), 'node')}, with {plan.settings.traffic.kind} traffic. "
            f"The bins of idle_from are of this value: {watched.features[visits.idle_feature]}"
        )
        table = distil(visits, plan.nodes[0].settings, origin)
        table_file = scratch / "table.json"
        table_file.write_text(table.to_json(), encoding="utf-8")
        imitation = Network(plan_run(common | {"policy": str(table_file)}))
        with_table = _run(imitation, scratch / "table", showing)
    return Explanation(subject.node_id, plan, visits, table, with_network, with_table)


def _warn_of_unused(plan: RunPlan, given: Layer) -> None:
    """Only of what the user gave: the rest of the plan comes from the policy's own run."""
    asked = flattened(given)
    verdicts = [
        each._replace(unused_because="an explanation has no figure of energy")
        if each.key.startswith("energy.")
        else each
        for each in plan.verdicts("a run in one process")
        if each.key in asked
    ]
    for line in *describe_unused(verdicts), *plan.changed_pacing():
        log.warning(line)


class _WatchedNetwork(Network):
    def __init__(self, plan: RunPlan) -> None:
        super().__init__(plan)
        use_fused_engine(self.stations, ExportedNetwork(Path(plan.settings.policy)))
        self.features = self.stations[0].observer.features
        self.visits: Visits | FeatureVisits = (
            Visits.empty(plan.settings.effective_mac.pacing)
            if plan.settings.formulation_name in PAPER_LIKE
            else FeatureVisits(self.features, plan.settings.formulation_name)
        )

    def step(self) -> SlotRecord:
        # Each node has already chosen its action for this slot, from the observation it holds now.
        before = [
            (each.node_id, each.observer.observation, _features(each)) for each in self.stations
        ]
        record = super().step()
        senders = set(record.senders)
        for node_id, observation, features in before:
            if isinstance(self.visits, Visits):
                self.visits.add(observation, node_id in senders)
            elif observation.buffer:
                self.visits.add(features, node_id in senders)
        return record


def _features(station: Station) -> Sequence[float]:
    """A stateful file that runs as it is makes its own draws, and so has its own features."""
    policy = station.policy
    if isinstance(policy, ExportedPolicy) and isinstance(policy.host, StatefulHost):
        return list(policy.host.features)
    return station.observer.observation.features


def _run(network: Network, folder: Path, showing: Showing) -> Summary:
    claim(folder, network.plan.settings)
    with showing(network.plan.slots) as on_progress:
        InProcessRunner(network, checkpoints=False).run(folder, Stop(), on_progress)
    return summarise(folder)
