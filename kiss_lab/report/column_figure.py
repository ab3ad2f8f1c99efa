"""Any metric of a sweep against any of its axes, at the width of one column of a paper."""

import io
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.figure import Figure

from kiss_base.errors import InputError, attempting, suggestion
from kiss_base.files import check_writable, make_folder, write_atomically
from kiss_lab.metrics import METRICS
from kiss_lab.metrics.measuring import SERIES
from kiss_lab.report import style
from kiss_lab.report.sweep_figures import compared, series_figure
from kiss_lab.report.sweep_results import VARIANT, SweepResults, value_text
from kiss_lab.settings.python_values import plain
from kiss_lab.sweep import SweepTables, is_sweep_folder, read_sweep
from kiss_lab.sweep.definition import MAX_RUNS
from kiss_lab.sweep.grid_text import grid_values

_SLOT, _GROUP = "slot", "group"
_MOST_CURVES, _MOST_BARS = 2 * len(style.COLOURS), 32
_MOST_LISTED = 40
_CREATOR = "kiss-mac report"


def plot_sweep(
    sweep: SweepTables | Path | str,
    metric: str = "throughput",
    x: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
) -> Figure:
    """The means of `metric` with their 95% intervals, as a figure to restyle and to save.

    `sweep` is a folder, or what `run_sweep` returned. `x` is an axis, "variant" or "slot", and by
    default that of the report. `where` keeps a value, or a list of them, of an axis, of "variant"
    or of "group". Whatever else varies gets a curve of its own.
    """
    tables = sweep if isinstance(sweep, SweepTables) else _read(Path(sweep))
    wanted = {key: _listed(plain(values)) for key, values in (where or {}).items()}
    metric = _one_of("metric", metric, METRICS)
    x = x and _one_of("axis", x, [*tables.axes, VARIANT, _SLOT])
    groups = _chosen(tables.results, _GROUP, wanted.pop(_GROUP)) if _GROUP in wanted else [""]
    if x == _SLOT and (metric not in SERIES or groups != [""]):
        raise InputError(f"against slot, a sweep has the whole network's {', '.join(SERIES)}")
    for key, values in wanted.items():
        tables = _narrowed(tables, _one_of("axis", key, [*tables.axes, VARIANT, _GROUP]), values)

    results = SweepResults(tables, VARIANT if x == _SLOT else x)
    curves = [curve._replace(group=group) for curve in results.curves for group in groups]
    curves = [curve for curve in curves if results.has(curve, metric)]
    if not curves:
        raise InputError(f"{metric} is not defined in any finished run of these")
    most = _MOST_BARS if results.x_axis is None and x != _SLOT else _MOST_CURVES
    if len(curves) > most:
        raise InputError(
            f"one column has room for {most} cases, not {len(curves):,}; choose among the values "
            f"of {' or '.join([VARIANT, *results.other_axes])} with --where (`where` in Python)"
        )
    with style.house_style():
        if x == _SLOT:
            return series_figure(results, [(c, None) for c in curves], [metric], in_column=True)
        return compared(results, curves, [metric], in_column=True)


def write_plot(
    source: Path, out: Path | None, metric: str, x: str | None, where: Mapping[str, Any]
) -> Path:
    """As PDF. `out` is the file or its folder, and only a file that this wrote is replaced."""
    figure = plot_sweep(source, metric, x, where=where)
    path = source / "report" if out is None else out
    if path.suffix.lower() != ".pdf":
        if path.suffix[1:].lower() in figure.canvas.get_supported_filetypes():
            raise InputError(f"--plot writes PDF, so --out takes FILE.pdf or a folder, not {out}")
        name = "-by-".join(filter(None, [metric, x])).lower()
        path /= re.sub(r"[^\w-]+", "-", name.strip())[:100] + ".pdf"
    check_writable(path)
    with attempting(f"read {path}"):
        if path.exists() and not (path.is_file() and _CREATOR.encode() in path.read_bytes()):
            raise InputError(f"{path} exists and is not a report's; choose another --out")
    pdf = io.BytesIO()
    figure.savefig(pdf, format="pdf", metadata={"Creator": _CREATOR, "CreationDate": None})
    make_folder(path.parent)
    with attempting(f"write {path}"):
        write_atomically(path, pdf.getvalue())
    return path


def parse_where(conditions: Iterable[str]) -> dict[str, list[Any]]:
    """As `--grid` reads its values, but a key that is repeated gathers them."""
    where: dict[str, list[Any]] = {}
    for condition in conditions:
        key, equals, text = (part.strip() for part in condition.partition("="))
        if not equals:
            raise InputError(f"--where {condition}: write it as KEY=VALUE")
        where.setdefault(key, []).extend(grid_values(key, text, MAX_RUNS))
    return where


def _read(folder: Path) -> SweepTables:
    if not is_sweep_folder(folder):
        raise InputError(f"{folder} is not the folder of a sweep, which a plot of a metric needs")
    return read_sweep(folder)


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _one_of(kind: str, name: str, known: Collection[str]) -> str:
    for spelling in (name, name.strip().lower().replace("-", "_")):
        if spelling in known:
            return spelling
    hint = suggestion(name, known) or f"; use one of {', '.join(known)}"
    raise InputError(f"the sweep has no {kind} {name!r}{hint}")


def _chosen(table: pa.Table, key: str, wanted: list[Any]) -> list[Any]:
    """The values in a column that the user means, who may have typed them as text."""
    present = list(dict.fromkeys(table[key].to_pylist()))
    chosen = []
    for value in wanted:
        found = [each for each in present if each == value] or [
            each for each in present if _folded(each) == _folded(value)
        ]
        if not found:
            known = ", ".join(filter(None, map(value_text, present[:_MOST_LISTED]))) or "none"
            raise InputError(f"the sweep has no {key} {value!r}; it has {known}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _folded(value: Any) -> str | float:
    try:
        return float(str(value))
    except ValueError:
        return str(value).lower()


def _narrowed(tables: SweepTables, key: str, wanted: list[Any]) -> SweepTables:
    values = _chosen(tables.runs, key, wanted)
    if not values:
        raise InputError(f"`where` gives no value of {key}")
    kept = pc.field(key).isin(values)
    return replace(
        tables,
        variants=values if key == VARIANT else tables.variants,
        runs=tables.runs.filter(kept),
        results=tables.results.filter(kept),
        series=tables.series.filter(kept),
    )
