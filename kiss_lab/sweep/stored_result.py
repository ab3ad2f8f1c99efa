"""Whether a file in a sweep's `finished/` is whole, and is of the run that it is named for."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field, NonNegativeFloat, StrictBool, StrictFloat, TypeAdapter

from kiss_lab.metrics.catalogue import METRICS
from kiss_lab.metrics.measuring import SERIES
from kiss_lab.sweep.expansion import Job

_Figures = TypeAdapter(list[StrictFloat | None])


class _Group(BaseModel):
    name: str
    told_node_count: StrictBool | None = None


class _Summary(BaseModel):
    seed: int
    nodes: int
    slots: int
    trace_sha256: str
    throughput: float | None
    told_node_count: StrictBool | None = None
    groups: list[_Group]


class _Result(BaseModel):
    run: str | None = None  # releases up to 0.2.0 did not write it
    summary: _Summary
    series: dict[str, list[Any]]
    warnings: list[str] = Field(default_factory=list)
    cpu_s: NonNegativeFloat


def fault_of(stored: Any, job: Job, published: Mapping[str, str | None]) -> str | None:
    """`published` has the hash of each trace that the folder's table of runs lists, by run."""
    try:
        result = _Result.model_validate(stored)
        for figures in (stored["summary"], *stored["summary"]["groups"]):
            _Figures.validate_python([figures.get(name) for name in METRICS])
        columns = [_Figures.validate_python(result.series[name]) for name in ("slot", *SERIES)]
    except (ValueError, KeyError):
        return "it is damaged"
    if not columns[0] or any(len(column) != len(columns[0]) for column in columns):
        return "it is damaged"
    summary = result.summary
    if result.run is not None:
        is_its_own = result.run == job.id
    else:
        is_alike = summary.seed == job.seed and summary.nodes * summary.slots == job.node_slots
        is_its_own = is_alike and published.get(job.id) in (None, summary.trace_sha256)
    return None if is_its_own else "it holds another run's result"
