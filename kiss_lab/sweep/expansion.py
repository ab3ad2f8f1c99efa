"""From a sweep's definition to its runs, each checked before any starts."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.effects import Verdict, describe_unused
from kiss_lab.settings.layers import Layer, with_values
from kiss_lab.settings.python_values import lives_only_here
from kiss_lab.sweep.classes import class_digest, pack_class
from kiss_lab.sweep.cost import estimated_cost
from kiss_lab.sweep.definition import Definition
from kiss_lab.sweep.inputs import class_source, file_digest, input_files

# Saved runs are reused until a release changes what a seed gives, and so changes this.
_SAME_RESULTS_SINCE = "0.1.0"
_LATER_SETTINGS = [
    ("mac", "sensing", "full"),
    ("mac", "keep", "oldest"),
    ("mac", "deadline", None),
    ("network", "model", "transformer"),
    ("traffic", "jitter", 0),
]
_ID_LENGTH = 16


@dataclass(frozen=True)
class Job:
    """One run. Equal ids give equal results, so a finished one need never be run again."""

    id: str
    label: str
    seed: int
    given: Layer
    node_slots: int
    cost: float  # see `estimated_cost`
    classes: dict[str, bytes] = field(default_factory=dict)  # see `pack_class`


@dataclass(frozen=True)
class Cell:
    """A variant at a point of the grid, with a job for each seed."""

    variant: str
    point: dict[str, Any]
    jobs: list[Job]


@dataclass(frozen=True)
class Expanded:
    definition: Definition
    cells: list[Cell]
    warnings: list[str] = field(default_factory=list)

    @property
    def jobs(self) -> list[Job]:
        """The longest first, so that no long run is left to end alone while other cores idle."""
        distinct = {job.id: job for cell in self.cells for job in cell.jobs}
        return sorted(distinct.values(), key=lambda job: (-job.cost, job.seed, job.id))


def expand(definition: Definition) -> Expanded:
    digest, packed = cache(file_digest), cache(pack_class)
    cells, effects = [], _Effects(definition)
    points = product(*definition.axes.values())
    for (variant, own), levels in product(definition.variants.items(), points):
        point = {axis: level.value for axis, level in zip(definition.axes, levels, strict=True)}
        labels = [*filter(None, [variant]), *(f"{axis}={value}" for axis, value in point.items())]
        given = definition.base
        try:
            for assignments in (own, *(one.assignments for one in levels), definition.overrides):
                given = with_values(given, assignments)
            plan = plan_run(given | {"seed": 0})
            if plan.settings.emulator.slot_ms is not None:
                raise InputError("a sweep runs in lockstep; drop emulator.slot_ms")
            classes = {
                name: packed(name, kind) for kind, name in plan.plugins if lives_only_here(name)
            }
            identity = f"{_SAME_RESULTS_SINCE} {_identity(given, plan, digest, classes)}"
        except InputError as error:
            raise InputError(f"{', '.join(labels) or 'the sweep'}: {error}") from None
        size, cost, jobs = len(plan.nodes) * plan.slots, estimated_cost(plan), []
        for seed in definition.seeds:
            job_id = hashlib.sha256(f"{identity} {seed}".encode()).hexdigest()[:_ID_LENGTH]
            label = ", ".join([*labels, f"seed {seed}"])
            jobs.append(Job(job_id, label, seed, given | {"seed": seed}, size, cost, classes))
        cells.append(Cell(variant, point, jobs))
        effects.add(variant, plan)
    return Expanded(definition, cells, effects.warnings())


class _Effects:
    """Finds the settings that have an effect in none of the runs that they are given to."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._verdicts: dict[tuple[str, str, str], Verdict] = {}
        self._cautions: dict[str, None] = {}

    def add(self, variant: str, plan: RunPlan) -> None:
        for verdict in plan.verdicts(Command.IN_PROCESS, self._definition.shipped):
            source = variant if verdict.key in self._definition.variants[variant] else ""
            place = source, verdict.key, repr(verdict.value)
            if place not in self._verdicts or verdict.unused_because is None:
                self._verdicts[place] = verdict
        self._cautions |= dict.fromkeys(plan.cautions())

    def warnings(self) -> list[str]:
        for axis in self._definition.axes.keys() & {"traffic.load", "traffic.rate"}:
            own = [verdict for verdict in self._verdicts.values() if verdict.key == axis]
            if own and all(verdict.unused_because for verdict in own):
                raise InputError(
                    f"the grid varies {axis}, but every row would be the same: "
                    f"{own[0].unused_because}"
                )
        return [*describe_unused(self._verdicts.values()), *self._cautions]


def _identity(
    given: Layer, plan: RunPlan, digest: Callable[[Path], str], classes: dict[str, bytes]
) -> str:
    settings = plan.settings.model_dump(
        mode="json", exclude_defaults=True, exclude={"name", "description", "preset"}
    )
    for group in settings.get("groups", ()):
        # A group's tables are spelt out, and the ids of earlier releases' runs lack these settings.
        for table, key, default in _LATER_SETTINGS:
            if group.get(table, {}).get(key, default) == default:
                group.get(table, {}).pop(key, None)
    sources = (class_source(name, kind) for kind, name in plan.plugins)
    files = [*input_files(given), *filter(None, sources)]
    digests = [*map(digest, files), *map(class_digest, classes.values())]
    return json.dumps([settings, digests], sort_keys=True)
