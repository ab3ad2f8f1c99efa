"""A sweep's tables, arranged as curves: one axis runs along x, and the rest tell curves apart."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from kiss_lab.metrics.catalogue import TOLD
from kiss_lab.report.style import COLOURS
from kiss_lab.sweep import SweepTables

NODES, VARIANT = "nodes", "variant"


class Estimate(NamedTuple):
    """A mean over seeds. With one seed, the interval is NaN."""

    mean: float
    low: float
    high: float
    runs: int

    @property
    def margin(self) -> float | None:
        return None if math.isnan(self.high) else self.high - self.mean


UNKNOWN = Estimate(math.nan, math.nan, math.nan, 0)


class Curve(NamedTuple):
    variant: str
    others: tuple[Any, ...]  # the value of each axis but x
    group: str = ""


class SweepResults:
    def __init__(self, tables: SweepTables, x_axis: str | None = None) -> None:
        """With VARIANT for `x_axis`, every axis tells curves apart."""
        values = {axis: _distinct(tables.runs[axis].to_pylist()) for axis in tables.axes}
        # The number of nodes is the paper's x. Failing that, a number makes a better x than a name.
        ranked = sorted(
            (axis for axis in tables.axes if len(values[axis]) > 1),
            key=lambda axis: (axis != NODES, not _are_numbers(values[axis])),
        )
        self.x_axis = None if x_axis == VARIANT else x_axis or next(iter(ranked), None)
        self.xs: list[Any] = [None] if self.x_axis is None else values[self.x_axis]
        self.x_is_number = _are_numbers(self.xs)
        if self.x_is_number:
            self.xs.sort()
        self.other_axes = [axis for axis in ranked if axis != self.x_axis]
        self.fixed = {axis: values[axis][0] for axis in tables.axes if len(values[axis]) == 1}
        self.variants, self.seeds = tables.variants, len(tables.seeds)
        others = _distinct([self._place(row)[0].others for row in tables.runs.to_pylist()])
        self.curves = [Curve(variant, rest) for rest in others for variant in self.variants]

        self._estimates: dict[tuple[Curve, Any], dict[str, Estimate]] = defaultdict(dict)
        self._told: set[tuple[Curve, Any]] = set()
        for row in tables.results.to_pylist():
            if row.get("told_node_count"):
                self._told.add(self._place(row))
            self._estimates[self._place(row)][row["metric"]] = _estimate(row)
        self._runs: dict[tuple[Curve, Any], list[dict[str, Any]]] = defaultdict(list)
        for row in tables.runs.to_pylist():
            self._runs[self._place(row)].append(row)
        self._series: pa.Table = tables.series

    def _place(self, row: dict[str, Any]) -> tuple[Curve, Any]:
        others = tuple(row[axis] for axis in self.other_axes)
        x = None if self.x_axis is None else row[self.x_axis]
        return Curve(row["variant"], others, row.get("group", "")), x

    def at(self, curve: Curve, x: Any, metric: str) -> Estimate:
        return self._estimates.get((curve, x), {}).get(metric, UNKNOWN)

    def each_seed(self, curve: Curve, x: Any, metric: str) -> list[float]:
        """The values behind a mean. A group has none, and a lone seed is its own mean."""
        runs = self._runs.get((curve, x), ()) if self.seeds > 1 else ()
        return [run[metric] for run in runs if run.get(metric) is not None]

    def along_x(self, curve: Curve, metric: str) -> list[Estimate]:
        return [self.at(curve, x, metric) for x in self.xs]

    def has(self, curve: Curve, metric: str) -> bool:
        return any(estimate.runs for estimate in self.along_x(curve, metric))

    def groups_of(self, curve: Curve) -> list[Curve]:
        found = (each for each, _ in self._estimates if each.group and each[:2] == curve[:2])
        return list(dict.fromkeys(found))

    def over_time(self, curve: Curve, x: Any, metric: str) -> dict[int, Estimate]:
        """By each window's first slot."""
        wanted = {"metric": metric, "variant": curve.variant}
        wanted |= dict(zip(self.other_axes, curve.others, strict=True))
        if self.x_axis is not None:
            wanted[self.x_axis] = x
        table = self._series
        for column, value in wanted.items():
            table = table.filter(pc.equal(table[column], value))
        return {row["slot"]: _estimate(row) for row in table.sort_by("slot").to_pylist()}

    def told_mark(self, curves: Iterable[Curve], xs: Iterable[Any]) -> str:
        """For the end of a name, if all these that ran are told the number of nodes."""
        ran = {case for case in product(curves, xs) if case in self._estimates}
        return f" ({TOLD})" if ran and ran <= self._told else ""

    def name(self, curve: Curve, xs: Iterable[Any] | None = None) -> str:
        values = (setting_text(*pair) for pair in zip(self.other_axes, curve.others, strict=True))
        name = ", ".join(filter(None, [curve.variant, *values]))
        name = ": ".join(filter(None, [name, curve.group])) or "measured"
        return name + self.told_mark([curve], self.xs if xs is None else xs)

    def sheets(self) -> list[list[Curve]]:
        """As many curves as one figure can tell apart, keeping a set of variants together."""
        size = len(COLOURS) // len(self.variants) * len(self.variants) or len(COLOURS)
        return [self.curves[start : start + size] for start in range(0, len(self.curves), size)]


def value_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def setting_text(key: str, value: Any) -> str:
    return f"{key} = {value_text(value)}"


def _estimate(row: dict[str, Any]) -> Estimate:
    low, high = (math.nan if row[key] is None else row[key] for key in ("ci_low", "ci_high"))
    return Estimate(row["mean"], low, high, row["runs"])


def _distinct(values: list[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)
