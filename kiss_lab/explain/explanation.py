"""Run copies of a frozen policy, count what they do, and run the table that the counts give."""

import tempfile
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from channel_emulator.recent import Progress
from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.logs import ensure_logs, log
from kiss_base.stop import Stop
from kiss_base.wording import counted
from kiss_lab.explain.c_header import size_in_bytes
from kiss_lab.explain.distil import distil
from kiss_lab.explain.features import Feature
from kiss_lab.explain.frozen import use_fused_engine, weights_in
from kiss_lab.explain.subject import find_subject, with_changes
from kiss_lab.explain.visits import Visits, counted_fields
from kiss_lab.explain.watching import WatchedNetwork
from kiss_lab.runners.in_process import InProcessRunner, Network
from kiss_lab.runs.folder import claim
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.effects import describe_unused
from kiss_lab.settings.layers import with_values
from kiss_lab.settings.model import DEFAULT_NODES
from kiss_lab.settings.nested import Layer, flattened, merge
from kiss_lab.summary import Summary, summarise
from node_agent.exported.method import Method, built_in_tables, method_of
from node_agent.exported.runtime import ExportedNetwork
from node_agent.exported.study import Finding
from node_agent.exported.table import ENOUGH_VISITS, Counts, Table
from node_agent.formulations.observation import PAPER_FEATURES
from node_agent.learner.layout import weight_count
from node_agent.policies.table import LookupTable

FORMAT_VERSION = 1
COMPARED = ("throughput", "fairness", "fairness_short", "attempt_probability", "delay_mean")
_DEFAULTS = {"slots": 4000, "seed": 1}

# Given a run's slots, a context in which to report that run's progress.
Showing = Callable[[int], AbstractContextManager[Callable[[Progress], None] | None]]


@dataclass(frozen=True)
class Explanation:
    """Of a policy whose features are the five values of an `Observation`."""

    node_id: str
    plan: RunPlan
    visits: Visits
    table: LookupTable
    with_network: Summary
    with_table: Summary
    frozen_bytes: int | None = None

    @property
    def network_bytes(self) -> int:
        return self.frozen_bytes or _network_bytes(self.plan, len(PAPER_FEATURES))

    def as_dict(self) -> dict[str, Any]:
        return _heading(self.node_id, self.plan) | {
            "idle_from_counts": self.visits.idle_feature,
            "network": _figures(self.with_network, self.network_bytes),
            "table": _figures(self.with_table, size_in_bytes(self.table)),
            "states": list(self.visits.rows()),
        }


@dataclass(frozen=True)
class FeatureExplanation:
    """Of a policy under any other formulation."""

    node_id: str
    plan: RunPlan
    features: list[Feature]
    with_network: Summary
    # The rest are there if the formulation's method offers them.
    situations: dict[str, Counts] = field(default_factory=dict)
    lookup: Table | None = None
    with_table: Summary | None = None
    findings: list[Finding] = field(default_factory=list)  # in the place of `features`
    compared: tuple[str, str] = Method.compared
    frozen_bytes: int | None = None

    @property
    def table(self) -> Table:
        return self.lookup or _refuse_table(self.plan)

    @property
    def network_bytes(self) -> int:
        return self.frozen_bytes or _network_bytes(self.plan, len(self.features))

    def as_dict(self) -> dict[str, Any]:
        compared = {"network": _figures(self.with_network, self.network_bytes)}
        if self.with_table is not None:
            compared["table"] = _figures(self.with_table, size_in_bytes(self.table))
        return _heading(self.node_id, self.plan) | {
            "features": {feature.name: feature.meaning for feature in self.features},
            **compared,
            "situations": [
                {"situation": name} | counted_fields(cell)
                for name, cell in self.situations.items()
                if cell[0]
            ],
            "states": [
                {"feature": feature.name, "lowest": low, "highest": high} | counted_fields(cell)
                for feature in self.features
                for (low, high), cell in zip(feature.ranges, feature.counts, strict=True)
            ]
            + [
                {"finding": each.title, "case": case, "visits": int(visits)}
                | {
                    "probability": round(total / visits, 5),
                    "enough_visits": visits >= ENOUGH_VISITS,
                }
                for each in self.findings
                for case, (visits, total) in zip(each.cases, each.counts.tolist(), strict=True)
                if visits
            ],
        }


def _network_bytes(plan: RunPlan, features: int) -> int:
    """A 32-bit mean and deviation for each weight."""
    return 8 * weight_count(plan.settings.network, features)


def _figures(summary: Summary, size: int) -> dict[str, Any]:
    return {name: summary[name] for name in COMPARED} | {"bytes": size}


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
    *others, last = sorted(built_in_tables(), reverse=True)
    raise InputError(
        f"a lookup table and its C header need the {', the '.join(others)} or the {last} "
        f"formulation; this policy observes {plan.settings.formulation_name}, whose code has no "
        "counterpart in C"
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
        subject = find_subject(Path(source), None if node is None else str(node), scratch, given)
        common = merge(_DEFAULTS, with_changes(subject.surroundings, given))
        if subject.neighbours:
            common["groups"] = [{"nodes": common.pop("nodes", DEFAULT_NODES)}, *subject.neighbours]
        plan = plan_run(common | {"policy": str(subject.model)})
        if plan.settings.channel.feedback_delay:
            raise InputError("channel.feedback_delay cannot be set here: the policy is exported")
        _warn_of_unused(plan, given)
        exported = ExportedNetwork(subject.model)
        about, rules = exported.description, plan.nodes[0].settings
        # A stateful file also runs without the code of its formulation.
        is_loaded = about.is_implied or rules.formulation
        method = method_of(rules, about.parameters) if is_loaded else Method(rules)
        if need_table and not method.table:
            _refuse_table(plan)
        watched = WatchedNetwork(plan, about, method)
        if is_loaded and not method.is_whole:
            use_fused_engine(watched.stations, exported)
        with_network = _run(watched, scratch / "network", showing)
        origin = (
            f"Distilled from node {subject.node_id[:64]} among "
            f"{counted(len(plan.nodes), 'node')}, with {plan.settings.traffic.kind} traffic."
        )

        size = about.own_weights and 8 * about.own_weights

        def run_table(table: Table) -> Summary:
            table_file = scratch / "table.json"
            table_file.write_text(table.to_json(), encoding="utf-8")
            imitation = Network(plan_run(common | {"policy": str(table_file)}))
            return _run(imitation, scratch / "table", showing)

        if isinstance(watched.visits, Visits):
            visits = watched.visits.binned()
            wait = watched.features[visits.idle_feature]
            table = distil(
                visits, rules, f"{origin} The bins of idle_from are of this value: {wait}"
            )
            with_table = run_table(table)
            return Explanation(subject.node_id, plan, visits, table, with_network, with_table, size)

        findings = watched.study.findings() if watched.study else []
        features = [] if findings else list(watched.visits.binned())
        if not (findings or features)[0].counts.any():
            raise InputError("no node ever had a frame to send; give more traffic or slots")
        situations = {name: np.array(cell) for name, cell in watched.visits.situations.items()}
        found = FeatureExplanation(
            subject.node_id, plan, features, with_network, situations, frozen_bytes=size
        )
        if findings:
            size = 4 * (len(about.parameters) + sum(w.size for w in weights_in(exported).values()))
            found = replace(found, findings=findings, compared=method.compared, frozen_bytes=size)
        if method.table is None:
            return found
        cells = {cell: np.array(counts) for cell, counts in watched.visits.table_cells.items()}
        lookup = method.table.distil(cells, rules, about.parameters)
        lookup = lookup.model_copy(update={"description": origin})
        return replace(found, lookup=lookup, with_table=run_table(lookup))


def _warn_of_unused(plan: RunPlan, given: Layer) -> None:
    """Only of what the user gave: the rest of the plan comes from the policy's own run."""
    asked = flattened(given)
    verdicts = [
        each._replace(unused_because="an explanation has no figure of energy")
        if each.key.startswith("energy.")
        else each
        for each in plan.verdicts(Command.IN_PROCESS)
        if each.key in asked
    ]
    for line in *describe_unused(verdicts), *plan.changed_pacing():
        log.warning(line)


def _run(network: Network, folder: Path, showing: Showing) -> Summary:
    claim(folder, network.plan.settings)
    with showing(network.plan.slots) as on_progress:
        InProcessRunner(network, checkpoints=False).run(folder, Stop(), on_progress)
    return summarise(folder)
