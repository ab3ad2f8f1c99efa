"""From a sweep's definition to its runs, each checked before any starts."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

from kiss_base.errors import InputError
from kiss_base.files import read_bytes
from kiss_lab.plan import RunPlan, plan_run
from kiss_lab.settings.layers import Layer, with_value
from kiss_lab.sweep.definition import Definition
from kiss_lab.sweep.inputs import MAX_INPUT_BYTES, input_files, policy_source

_ID_LENGTH = 16


@dataclass(frozen=True)
class Job:
    """One run. Equal ids give equal results, so a finished one need never be run again."""

    id: str
    seed: int
    given: Layer
    node_slots: int


@dataclass(frozen=True)
class Cell:
    """A variant at a point of the grid, with a job for each seed."""

    variant: str
    point: dict[str, Any]
    jobs: list[Job]

    @property
    def label(self) -> str:
        return _label(self.variant, self.point)


@dataclass(frozen=True)
class Expanded:
    definition: Definition
    cells: list[Cell]

    @property
    def jobs(self) -> list[Job]:
        """Seed by seed, and shuffled within one, so that early runs foretell the time left."""
        distinct = {job.id: job for cell in self.cells for job in cell.jobs}
        return sorted(distinct.values(), key=lambda job: (job.seed, job.id))


def expand(definition: Definition) -> Expanded:
    release = version("kiss-mac")

    @cache
    def digest(path: Path) -> str:
        return hashlib.sha256(read_bytes(path, MAX_INPUT_BYTES)).hexdigest()

    cells = []
    points = product(*definition.axes.values())
    for (variant, own), levels in product(definition.variants.items(), points):
        point = {axis: level.value for axis, level in zip(definition.axes, levels, strict=True)}
        given = definition.base
        try:
            for assignments in (own, *(one.assignments for one in levels), definition.overrides):
                for key, value in assignments.items():
                    given = with_value(given, key, value)
            plan = plan_run(given | {"seed": 0})
            if plan.settings.emulator.slot_ms is not None:
                raise InputError("a sweep runs in lockstep; drop emulator.slot_ms")
            identity = f"{release} {_identity(given, plan, digest)}"
        except InputError as error:
            raise InputError(f"{_label(variant, point) or 'the sweep'}: {error}") from None
        size = len(plan.nodes) * plan.slots
        jobs = [
            Job(_short_hash(f"{identity} {seed}"), seed, given | {"seed": seed}, size)
            for seed in definition.seeds
        ]
        cells.append(Cell(variant, point, jobs))
    return Expanded(definition, cells)


def _label(variant: str, point: dict[str, Any]) -> str:
    parts = [variant, *(f"{axis}={value}" for axis, value in point.items())]
    return ", ".join(filter(None, parts))


def _identity(given: Layer, plan: RunPlan, digest: Callable[[Path], str]) -> str:
    settings = plan.settings.model_dump(
        mode="json", exclude_defaults=True, exclude={"name", "description", "preset"}
    )
    policies = sorted({node.settings.policy for node in plan.nodes})
    files = [*input_files(given), *filter(None, map(policy_source, policies))]
    return json.dumps([settings, [digest(path) for path in files]], sort_keys=True)


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_ID_LENGTH]
