"""A sweep as people read it."""

import json
import shlex
from collections import Counter, defaultdict
from pathlib import Path

from kiss_base.logs import log
from kiss_base.wording import counted, harmless, printable
from kiss_lab.metrics.catalogue import TOLD
from kiss_lab.sweep.expansion import Expanded
from kiss_lab.sweep.headlines import headline_metrics, runs_by_warning
from kiss_lab.sweep.running import FinishedSweep
from kiss_lab.sweep.tables import Row, SweepTables
from kiss_lab.terminal.result import print_columns

_WARNINGS = 5


def print_size(expanded: Expanded, as_json: bool) -> None:
    definition = expanded.definition
    grid = {axis: [level.value for level in levels] for axis, levels in definition.axes.items()}
    runs, node_slots = len(expanded.jobs), sum(job.node_slots for job in expanded.jobs)
    parts = {"variants": list(definition.variants), "grid": grid, "seeds": definition.seeds}
    for warning in expanded.warnings:
        log.warning(warning)
    if as_json:
        size = {"name": definition.name, "runs": runs, "node_slots": node_slots}
        print(json.dumps(size | parts, indent=2, default=str))
        return
    print(f"{counted(runs, 'run')}, {counted(node_slots, 'node-slot')} in all")
    for name, values in [("variants", parts["variants"]), *grid.items(), ("seeds", parts["seeds"])]:
        if values != [""]:
            print(" ", printable(f"{name}: {', '.join(map(str, values))}"))


def print_tables(sweep: FinishedSweep, folder: Path, as_json: bool) -> None:
    tables = sweep.tables
    status = Counter(tables.runs["status"].to_pylist())
    warnings = [*sweep.warnings, *_run_warnings(tables)]
    if as_json:
        counts = {name: status[name] for name in ("done", "failed", "pending")}
        head = {"name": tables.name, "runs": status.total(), **counts, "reused": sweep.reused}
        body = {"warnings": warnings, "results": tables.results.to_pylist()}
        print(json.dumps(head | body, indent=2))
        return
    if status["done"]:
        _print_means(tables)
    for warning in warnings:
        print(f"Warning: {harmless(warning)}")
    done = f"{status['done']:,} of {counted(status.total(), 'run')}"
    print(f"{done} {'is' if status.total() == 1 else 'are'} done; the tables are in {folder}")
    if sweep.pending:
        print("The same command runs the rest.")
    elif not sweep.failures:
        print(f"See it:  kiss report {shlex.quote(str(folder))}")


def _run_warnings(tables: SweepTables) -> list[str]:
    """The commonest. The table of runs has them all."""
    lines = [f"in {runs}: {text}" for text, runs in runs_by_warning(tables).items()]
    return lines[:_WARNINGS] + ["there are more in runs.csv"] * (len(lines) > _WARNINGS)


def _print_means(tables: SweepTables) -> None:
    shown = headline_metrics(tables)
    rows = [row for row in tables.results.to_pylist() if row["metric"] in shown]
    columns = [
        name for name in ("variant", *tables.axes, "group") if any(row[name] != "" for row in rows)
    ]
    figures: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row in rows:
        labels = row | {"group": row["group"] or "(all)"}
        own = figures[tuple(str(labels[name]) for name in columns)]
        own |= {row["metric"]: _with_interval(row), TOLD: TOLD if row["told_node_count"] else ""}
    lines = [
        [*labels, *(own.get(name, "-") for name in shown), own[TOLD]]
        for labels, own in figures.items()
    ]
    print("Means over the second half of each run, with 95% intervals:")
    print_columns([[*columns, *shown, ""], *lines])


def _with_interval(row: Row) -> str:
    digits = 1 if row["metric"] == "age_mean" else 3
    interval = "" if row["ci_high"] is None else f" ± {row['ci_high'] - row['mean']:.{digits}f}"
    return f"{row['mean']:.{digits}f}{interval}"
