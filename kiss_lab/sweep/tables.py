"""A sweep's tables: a row for each run, and the means over seeds with their 95% intervals."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from kiss_lab.metrics.catalogue import METRICS
from kiss_lab.metrics.collapse import without_false_convergence
from kiss_lab.metrics.measuring import SERIES
from kiss_lab.sweep.expansion import Cell, Expanded, Job
from kiss_lab.sweep.student import critical_value
from kiss_lab.sweep.worker import Failure, Result

Row = dict[str, Any]

_STATISTICS = dict.fromkeys(("mean", "ci_low", "ci_high", "std"), pa.float64())
_RUN_COLUMNS = {
    "seed": pa.int64(),
    "status": pa.string(),
    "error": pa.string(),
    "cpu_s": pa.float64(),
    "trace_sha256": pa.string(),
    **dict.fromkeys(METRICS, pa.float64()),
    "warnings": pa.string(),
    "told_node_count": pa.bool_(),
}


@dataclass(frozen=True)
class SweepTables:
    """docs/sweeps.md lists the columns of the three tables."""

    name: str
    description: str
    axes: list[str]
    variants: list[str]
    seeds: list[int]
    runs: pa.Table
    results: pa.Table
    series: pa.Table


def tabulate(
    expanded: Expanded, load: Callable[[Job], Result | None], failures: Mapping[str, Failure]
) -> SweepTables:
    """Holds one cell's results at a time."""
    definition = expanded.definition
    types = {
        axis: _column_type([level.value for level in levels])
        for axis, levels in definition.axes.items()
    }
    label_columns = {"variant": pa.string(), **types}
    figure_columns = {"metric": pa.string(), **_STATISTICS, "runs": pa.int64()}
    schemas = (
        pa.schema({"run": pa.string(), **label_columns, **_RUN_COLUMNS}),
        pa.schema(
            {**label_columns, "group": pa.string(), **figure_columns, "told_node_count": pa.bool_()}
        ),
        pa.schema({**label_columns, "slot": pa.int64(), **figure_columns}),
    )
    parts = []
    for cell in expanded.cells:
        labels = _labels(cell, types)
        loaded = [load(job) for job in cell.jobs]
        done = [result for result in loaded if result is not None]
        runs = [
            _run_row(job, result, failures.get(job.id))
            for job, result in zip(cell.jobs, loaded, strict=True)
        ]
        results = _means("group", (figure for result in done for figure in _figures(result)))
        told = {group: own.get("told_node_count") for each in done for group, own in _parts(each)}
        results = [row | {"told_node_count": told[row["group"]]} for row in results]
        series = _means("slot", (figure for result in done for figure in _over_time(result)))
        parts.append(
            [
                pa.Table.from_pylist([labels | row for row in rows], schema)
                for rows, schema in zip((runs, results, series), schemas, strict=True)
            ]
        )
    return SweepTables(
        definition.name,
        definition.description,
        list(definition.axes),
        list(definition.variants),
        definition.seeds,
        *(pa.concat_tables(tables).combine_chunks() for tables in zip(*parts, strict=True)),
    )


def _column_type(values: Sequence[Any]) -> pa.DataType:
    kinds = {type(value) for value in values}
    if kinds == {bool}:
        return pa.bool_()
    if kinds == {int} and all(abs(value) < 2**63 for value in values):
        return pa.int64()
    return pa.float64() if kinds <= {int, float} and float in kinds else pa.string()


def _labels(cell: Cell, types: Mapping[str, pa.DataType]) -> Row:
    labels = {"variant": cell.variant}
    for axis, value in cell.point.items():
        as_json = types[axis] == pa.string() and not isinstance(value, str)
        labels[axis] = json.dumps(value, default=str) if as_json else value
    return labels


def _run_row(job: Job, result: Result | None, failure: Failure | None) -> Row:
    row: Row = {"run": job.id, "seed": job.seed}
    if result is not None:
        summary = without_false_convergence(result["summary"])  # it may be an earlier release's
        figures = {
            name: summary.get(name) for name in ("trace_sha256", "told_node_count", *METRICS)
        }
        warnings = " | ".join(result.get("warnings", ())) or None
        return row | figures | {"status": "done", "warnings": warnings, "cpu_s": result["cpu_s"]}
    return row | (
        {"status": "failed", "error": failure.cause} if failure else {"status": "pending"}
    )


def _parts(result: Result) -> list[tuple[str, Row]]:
    """The figures of the whole network, which has no name, and of each group."""
    summary = without_false_convergence(result["summary"])
    return [("", summary), *((own["name"], own) for own in summary["groups"])]


def _figures(result: Result) -> Iterator[tuple[str, str, float | None]]:
    for group, figures in _parts(result):
        for metric in METRICS:
            yield group, metric, figures.get(metric)


def _over_time(result: Result) -> Iterator[tuple[int, str, float | None]]:
    for index, slot in enumerate(result["series"]["slot"]):
        for metric in SERIES:
            yield slot, metric, result["series"][metric][index]


def _means(column: str, figures: Iterable[tuple[object, str, float | None]]) -> list[Row]:
    samples: dict[tuple[object, str], list[float]] = defaultdict(list)
    for where, metric, value in figures:
        samples[where, metric] += [] if value is None else [value]
    return [
        {column: where, "metric": metric, **describe(values)}
        for (where, metric), values in samples.items()
        if values
    ]


def describe(values: Sequence[float]) -> Row:
    """The mean, and its 95% interval by Student's t. One value has no spread."""
    runs = len(values)
    mean = sum(values) / runs
    if runs == 1:
        return {"mean": mean, "runs": runs}
    std = math.sqrt(sum((value - mean) ** 2 for value in values) / (runs - 1))
    half = critical_value(runs - 1, 0.95) * std / runs**0.5
    return {"mean": mean, "ci_low": mean - half, "ci_high": mean + half, "std": std, "runs": runs}
