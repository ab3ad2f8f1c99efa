"""A sweep as its file and the command line define it. docs/sweeps.md gives the format."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from kiss_base.errors import InputError, suggestion
from kiss_base.section import Section
from kiss_base.seeds import MAX_SEED
from kiss_lab.settings.keys import all_fields, check_key, explain
from kiss_lab.settings.layers import (
    Layer,
    gather,
    nested,
    parse_value,
    read_scenario,
    read_toml,
    split_assignments,
    with_values,
)
from kiss_lab.settings.nested import flattened
from kiss_lab.settings.python_values import plain
from kiss_lab.settings.scenario_files import find_scenario, is_shipped
from kiss_lab.sweep.grid_text import grid_values

# Settings by dotted key, with file names made absolute.
Assignments = dict[str, Any]

FORMAT_VERSION = 1
MAX_RUNS = 10_000
_MAX_NAME_LENGTH = 200


class _File(Section):
    format: int = Field(FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    name: str = Field("", max_length=_MAX_NAME_LENGTH)
    description: str = Field("", max_length=2000)
    scenario: str | None = None
    seeds: Any = 5
    base: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Changes:
    """What a caller changes in a sweep file. File names in it count from the current folder."""

    grid: Mapping[str, Any] = field(default_factory=dict)
    only: Sequence[str] = ()
    policies: Sequence[str] = ()
    seeds: int | Sequence[int] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def parse_settings(flags: Mapping[str, Any], assignments: Sequence[str]) -> Assignments:
    texts = split_assignments("--set", assignments)
    return flattened(gather(None, flags)) | {key: parse_value(key, text) for key, text in texts}


def parse_grid(axes: Sequence[str]) -> dict[str, list[Any]]:
    given = split_assignments("--grid", axes)
    return {key: grid_values(key, text, MAX_RUNS) for key, text in given}


@dataclass(frozen=True)
class Level:
    """One value of an axis: as the user wrote it, and as it is applied."""

    value: Any
    assignments: Assignments


@dataclass(frozen=True)
class Definition:
    """A run takes `base`, then its variant, its levels and `overrides`, in that order."""

    name: str
    description: str
    base: Layer
    variants: dict[str, Assignments]
    axes: dict[str, list[Level]]
    overrides: Assignments
    seeds: list[int]
    shipped: Layer = field(default_factory=dict)  # the part of `base` that the user did not write


def read_definition(source: Path | Mapping[str, Any], changes: Changes) -> Definition:
    """From a file, or from a dict shaped like one."""
    if isinstance(source, Path):
        file, here = _checked(read_toml(source), str(source)), source.parent
        stem = source.stem.encode(errors="replace").decode()  # a file's name need not be UTF-8
    else:
        file, here, stem = _checked(plain(source), "the sweep"), Path(), "sweep"
    seeds = _seeds(file.seeds if changes.seeds is None else changes.seeds)
    variants = _variants(file, changes, here)
    axes = {key: _levels(key, values, here) for key, values in flattened(file.grid).items()}
    axes |= {key: _levels(key, values, Path()) for key, values in flattened(changes.grid).items()}
    runs = len(variants) * len(seeds) * math.prod(map(len, axes.values()))
    if runs > MAX_RUNS:
        raise InputError(f"the sweep has {runs:,} runs; the limit is {MAX_RUNS:,}")

    scenario = None if file.scenario is None else find_scenario(file.scenario, here)
    base = {} if scenario is None else read_scenario(scenario)
    shipped = base if scenario is not None and is_shipped(scenario) else {}
    base = with_values(base, _assignments(file.base, here))
    shipped = base if is_shipped(here) else shipped
    overrides = _assignments(changes.settings, Path())
    _refuse_overlaps(axes, variants, overrides)
    return Definition(
        file.name or stem, file.description, base, variants, axes, overrides, seeds, shipped
    )


def _checked(content: Layer, origin: str) -> _File:
    for key in content:
        if key not in _File.model_fields:
            is_setting = any(known.partition(".")[0] == key for known in all_fields())
            hint = suggestion(str(key), _File.model_fields)
            if is_setting and key != "seed":
                hint = "; a setting goes under [base] or [grid]"
            raise InputError(f"{origin}: a sweep has no key {key!r}{hint}")
    try:
        return _File.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{origin}: {explain(error)}") from None


def _seeds(given: Any) -> list[int]:
    if type(given) is int and 1 <= given <= MAX_RUNS:
        return list(range(1, given + 1))
    listed = list(given) if isinstance(given, list | tuple | range) else []
    in_range = all(type(seed) is int and 0 <= seed <= MAX_SEED for seed in listed)
    if not (listed and in_range and len(set(listed)) == len(listed)):
        raise InputError(
            f"seeds = {repr(given)[:60]}: must be a count from 1 to the limit of {MAX_RUNS:,}, "
            "or a list of different whole numbers"
        )
    return listed


def _variants(file: _File, changes: Changes, here: Path) -> dict[str, Assignments]:
    by_folded = {name.lower(): name for name in file.variants}
    kept = set()
    for name in changes.only:
        found = name if name in file.variants else by_folded.get(name.lower())
        if found is None:
            known = ", ".join(map(repr, file.variants)) or "none"
            raise InputError(f"the sweep has no variant {name!r}; it has {known}")
        kept.add(found)
    variants = {
        name: _assignments(settings, here)
        for name, settings in file.variants.items()
        if name in kept or not kept
    }
    for policy in changes.policies:
        if policy in variants:
            raise InputError(f"--policy {policy}: the sweep already has a variant of that name")
        variants[policy] = _assignments({"policy": policy}, Path())
    for name in variants:
        if not 0 < len(name) <= _MAX_NAME_LENGTH or any(letter < " " for letter in name):
            raise InputError(
                f"variant {name[:60]!r}: a name is one line of 1 to {_MAX_NAME_LENGTH} characters"
            )
    return variants or {"": {}}


def _levels(key: str, values: Any, folder: Path) -> list[Level]:
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"grid {key}: must be a list of one value or more, such as [5, 10]")
    if len(values) > MAX_RUNS:
        raise InputError(f"grid {key} has {len(values):,} values; the limit is {MAX_RUNS:,} runs")
    if len({json.dumps(value, default=str) for value in values}) < len(values):
        raise InputError(f"grid {key}: a value is there twice")
    return [Level(value, _assignments({key: value}, folder)) for value in values]


def _assignments(table: Mapping[str, Any], folder: Path) -> Assignments:
    found: Assignments = {}
    for key, value in flattened(table).items():
        check_key(key)
        if key == "seed":
            raise InputError("a sweep sets each run's seed itself; use `seeds` or --seeds")
        path = key.split(".")
        group = path[:2] if path[0] == "groups" and len(path) > 2 else []
        layer = nested(path[len(group) :], value, folder)
        found |= flattened(layer, "".join(f"{part}." for part in group))
    return found


def _refuse_overlaps(
    axes: dict[str, list[Level]], variants: dict[str, Assignments], overrides: Assignments
) -> None:
    """A row's labels must be what it ran with."""
    taken = {key: f"variant {name!r}" for name, own in variants.items() for key in own}
    taken |= dict.fromkeys(overrides, "a flag or a KISS_* variable")
    for axis, levels in axes.items():
        keys = sorted({key for level in levels for key in level.assignments})
        for key in keys:
            if key in taken:
                hint = f"; to change its values use --grid {axis}=A,B" if key in overrides else ""
                raise InputError(f"the grid varies {key}, so {taken[key]} cannot set it{hint}")
        taken |= dict.fromkeys(keys, f"the axis {axis}")
