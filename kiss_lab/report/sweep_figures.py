"""A sweep's figures: means over seeds, with their 95% intervals, and a dot for each seed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kiss_lab.metrics import METRICS
from kiss_lab.report import style
from kiss_lab.report.sweep_results import (
    NODES,
    Curve,
    Estimate,
    SweepResults,
    setting_text,
    value_text,
)
from kiss_lab.summary import aloha_optimum

# These say nothing new unless idle slots are short, or frames arrive or expire.
_ONLY_AS_HEADLINES = ("time_throughput", "age_mean", "deadline_share")
# Each figure's title and metrics, by the name of its files.
_FIGURES = {
    "throughput-fairness": ("Throughput and fairness", ("throughput", "fairness")),
    "timing": ("Timing", _ONLY_AS_HEADLINES),
    "attempts": ("Attempt probability", ("attempt_probability", "collision_share")),
    "failures": ("Slot switching and failures", ("slot_switch_rate", "failure_rate")),
    "costs": ("Delay, drops and energy", ("delay_mean", "drop_share", "energy_per_frame")),
}
_AXIS_LABELS = {
    "throughput": "Throughput (frames per slot)",
    "fairness": "Fairness (Jain's index)",
    "offered_load": "Offered load (frames per slot)",
}
_X_LABELS = {NODES: "Number of nodes, N", "traffic.load": _AXIS_LABELS["offered_load"]}
_UNBOUNDED = ("delay_mean", "energy_per_frame", "nodes_present")
_REFERENCES: dict[str, tuple[str, Callable[[float], float]]] = {
    "throughput": ("ALOHA optimum", lambda nodes: aloha_optimum(round(nodes))),
    "attempt_probability": ("1/N", lambda nodes: 1 / nodes),
}
_STEADY = "Means over seeds, with 95% intervals, of the second half of each run."

_Entries = dict[object, tuple[Artist, str]]


def sweep_plots(
    results: SweepResults, curves: list[Curve], suffix: str, headlines: Sequence[str]
) -> Iterator[style.Plot]:
    """Every figure for one sheet of curves. `suffix` keeps their file names apart."""
    for name, (title, wanted) in _FIGURES.items():
        metrics = [each for each in wanted if any(results.has(c, each) for c in curves)]
        metrics = [each for each in metrics if each in headlines or each not in _ONLY_AS_HEADLINES]
        if not metrics:
            continue
        title = "Failed transmissions" if metrics == ["failure_rate"] else title
        caption = _STEADY + (" Each small dot is one seed." if results.seeds > 1 else "")
        yield style.render(compared(results, curves, metrics), name + suffix, title, caption)
        if "throughput" in wanted:
            yield _over_time(results, curves, suffix)
    groups = [group for curve in curves for group in results.groups_of(curve)]
    if any(len(results.groups_of(curve)) > 1 for curve in curves):
        most = 40 if results.x_axis is None else 2 * len(style.COLOURS)
        figure = compared(results, groups[:most], ["throughput", "attempt_probability"])
        rest = f" The first {most} of {len(groups)} are shown." if len(groups) > most else ""
        yield style.render(figure, f"groups{suffix}", "Each group of nodes", _STEADY + rest)


def compared(
    results: SweepResults, curves: list[Curve], metrics: list[str], in_column: bool = False
) -> Figure:
    """`in_column` is for print, with error bars in place of pale bands and of each seed's dot."""
    if results.x_axis is None:
        return _one_row_each(results, curves, metrics, in_column)
    figure, row = style.panels(len(metrics), 2.6 if results.x_is_number else 3.1, in_column)
    places = np.array(results.xs if results.x_is_number else range(len(results.xs)), float)
    entries: _Entries = {}
    for axes, metric in zip(row, metrics, strict=True):
        for index, curve in enumerate(curves):
            if not results.has(curve, metric):
                continue
            estimates = results.along_x(curve, metric)
            shifted = places
            if not results.x_is_number:
                shifted = places + 0.6 * ((index + 0.5) / len(curves) - 0.5)
                line = _whiskers(axes, shifted, estimates, index, linestyle="", markersize=4.5)
            elif in_column:
                line = _whiskers(axes, places, estimates, index, linewidth=1)
            else:
                line = _band(axes, places, estimates, index, marked=True)
            dots = [
                (place, value)
                for place, x in zip(shifted, results.xs, strict=True)
                for value in results.each_seed(curve, x, metric)
            ]
            _dots(axes, [] if in_column else dots, _look(index)["color"])
            entries[curve] = line, results.name(curve)
        sizes = [[e.mean for e in results.along_x(curve, "nodes_present")] for curve in curves]
        if _has_reference(results, curves, metric) and not (in_column and curves[0].group):
            entries |= _reference(axes, metric, places, sizes, results.x_axis == NODES)
        ends = [e.high for curve in curves for e in results.along_x(curve, metric) if in_column]
        _scale(axes, metric, may_be_logarithmic=True, also=ends)
        _x_axis(axes, results, curves)
    _legend(figure, entries, curves)
    return figure


def _one_row_each(
    results: SweepResults, curves: list[Curve], metrics: list[str], in_column: bool
) -> Figure:
    names = [
        style.wrapped(style.label(results.name(c), 48), 24 if in_column else 48) for c in curves
    ]
    row_inches = 0.1 + 0.12 * max(name.count("\n") + 1 for name in names)
    figure, row = style.panels(len(metrics), 0.9 + row_inches * len(curves), in_column, sharey=True)
    sizes = [[results.at(curve, None, "nodes_present").mean] for curve in curves]
    nodes = _common_size(sizes)
    entries = []
    for axes, metric in zip(row, metrics, strict=True):
        means, lows, highs, _ = np.array([results.at(c, None, metric) for c in curves]).T
        colours = [_look(index)["color"] for index in range(len(curves))]
        axes.barh(range(len(curves)), np.nan_to_num(means), 0.65, color=colours)
        axes.hlines(range(len(curves)), lows, highs, color="black", linewidth=0.9)
        for index in np.flatnonzero(np.isnan(means)):
            axes.text(0, float(index), " undefined", va="center", fontsize=7, color="#666666")
        dots = [
            (value, index + offset)
            for index, seeds in enumerate(results.each_seed(c, None, metric) for c in curves)
            for value, offset in zip(
                seeds, np.linspace(-0.3, 0.3, len(seeds) + 2)[1:-1], strict=True
            )
        ]
        _dots(axes, dots, "black")
        reach = max([float(np.nan_to_num(np.fmax(means, highs)).max()), *(x for x, _ in dots)])
        if nodes is not None and metric in _REFERENCES and _has_reference(results, curves, metric):
            name, value = _REFERENCES[metric]
            entries.append((axes.axvline(value(nodes[0]), **style.REFERENCE), name))
            reach = max(reach, value(nodes[0]))
        axes.set(xlabel=_label(metric), xlim=(0, _top(metric, reach, np.nanmax([0, *means]))))
        axes.locator_params("x", nbins=5)
        axes.grid(False)
        axes.grid(axis="x")
    row[0].set_yticks(range(len(curves)), names)
    row[0].set_ylim(len(curves) - 0.4, -0.6)
    style.legend(figure, entries)
    return figure


def _over_time(results: SweepResults, curves: list[Curve], suffix: str) -> style.Plot:
    """Every point of the grid if a figure can hold them, else the last value of x."""
    xs = [x for x in results.xs if any(results.at(c, x, "throughput").runs for c in curves)]
    if len(curves) > 1 or len(xs) > len(style.COLOURS):
        xs = xs[-1:]
    cases = [(curve, x) for curve in curves for x in xs]
    sizes = [results.over_time(*case, "nodes_present") for case in cases]
    size_changes = any(len({each.mean for each in size.values()}) > 1 for size in sizes)
    metrics = ["throughput", "fairness", *["nodes_present"] * size_changes]
    title = "Throughput and fairness over time"
    if results.x_axis is not None and len(xs) == 1:
        title += f", at {setting_text(results.x_axis, xs[0])}"
    caption = (
        "Means over seeds of the window that starts at each slot, with 95% intervals given three "
        "runs or more. A window holds few frames for each node, so its fairness is below that of "
        "a longer stretch."
    )
    figure = series_figure(results, cases, metrics)
    return style.render(figure, f"over-time{suffix}", title, caption)


def series_figure(
    results: SweepResults,
    cases: list[tuple[Curve, Any]],
    metrics: list[str],
    in_column: bool = False,
) -> Figure:
    """A line over the slots for each curve at its x."""
    xs = {x for _, x in cases}
    sizes = [results.over_time(*case, "nodes_present") for case in cases]
    figure, row = style.panels(len(metrics), in_column=in_column)
    entries: _Entries = {}
    for axes, metric in zip(row, metrics, strict=True):
        for index, (curve, x) in enumerate(cases):
            series = results.over_time(curve, x, metric)
            if series:
                points = [e if in_column else _without_wide_interval(e) for e in series.values()]
                line = _band(axes, list(series), points, index, in_column or len(series) < 3)
                line.set_markevery(1 + len(series) // 8)  # a few tell curves apart in grey print
                name = (
                    setting_text(str(results.x_axis), x) if len(xs) > 1 else results.name(curve, [])
                )
                entries[index] = line, name + results.told_mark([curve], [x])
        drawn = [size for size in sizes if size]
        if drawn and all(size.keys() == drawn[0].keys() for size in drawn):
            means = [[each.mean for each in size.values()] for size in drawn]
            entries |= _reference(axes, metric, list(drawn[0]), means, False)
        _scale(axes, metric, may_be_logarithmic=False)
        axes.set_xlabel("Slot")
        axes.set_xlim(left=0)
        style.count_axis(axes.xaxis, 4)
    _legend(figure, entries, range(len(cases)))
    return figure


def _without_wide_interval(estimate: Estimate) -> Estimate:
    """From two runs, Student's t is 12.7, and one window's interval covers the whole panel."""
    return estimate if estimate.runs > 2 else estimate._replace(low=np.nan, high=np.nan)


def _look(index: int) -> dict[str, Any]:
    turn, place = divmod(index, len(style.COLOURS))
    look = {"color": style.COLOURS[place], "marker": style.MARKERS[place]}
    return look | ({"markerfacecolor": "white", "linestyle": "-."} if turn else {})


def _band(axes: Axes, xs: Any, estimates: Sequence[Estimate], index: int, marked: bool) -> Line2D:
    means, lows, highs, _ = np.array(estimates).T
    known = np.isfinite(means)
    xs, look = np.asarray(xs)[known], _look(index)
    if not marked:
        look["marker"] = ""
    axes.fill_between(xs, lows[known], highs[known], color=look["color"], alpha=0.13, linewidth=0)
    # The first curve is the subject of most sweeps, so it lies on top.
    return axes.plot(xs, means[known], zorder=3 - index / 100, clip_on=False, **look)[0]


def _whiskers(axes: Axes, xs: Any, estimates: Sequence[Estimate], index: int, **own: Any) -> Artist:
    means, lows, highs, _ = np.array(estimates).T
    known, look = np.isfinite(means), _look(index) | own
    axes.vlines(xs, lows, highs, color=look["color"], linewidth=0.7)
    # Where one bar hides another, the caps still show its ends.
    axes.scatter([*xs, *xs], [*lows, *highs], 20, look["color"], marker="_", linewidths=0.7)
    return axes.plot(xs[known], means[known], zorder=3 - index / 100, clip_on=False, **look)[0]


def _dots(axes: Axes, points: Sequence[tuple[float, float]], colour: str) -> None:
    """A dot for each seed. Its white rim keeps it visible on a bar, and apart from the next."""
    if points:
        xs, ys = zip(*points, strict=True)
        look: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.25, "alpha": 0.8}
        axes.plot(xs, ys, "o", color=colour, markersize=2.2, zorder=2.5, clip_on=False, **look)


def _has_reference(results: SweepResults, curves: list[Curve], metric: str) -> bool:
    """Only saturated nodes aim for 1/N, which would flatten the curves of light traffic."""
    is_light = all(results.has(curve, "demand_fairness") for curve in curves)
    return not (is_light and metric == "attempt_probability")


def _common_size(sizes: Sequence[Sequence[float]]) -> list[float] | None:
    """The number of nodes at each x, if every curve that has a value there agrees on it."""
    least, most = np.fmin.reduce(sizes), np.fmax.reduce(sizes)
    known = np.isfinite(least)
    agree = known.any() and np.allclose(least[known], most[known]) and least[known].min() >= 1
    return least.tolist() if agree else None


def _reference(
    axes: Axes, metric: str, xs: Any, sizes: Sequence[Sequence[float]], x_is_nodes: bool
) -> _Entries:
    nodes = _common_size(sizes)
    if metric not in _REFERENCES or nodes is None:
        return {}
    name, value = _REFERENCES[metric]
    if x_is_nodes:
        xs = nodes = list(range(int(xs[0]), int(xs[-1]) + 1))
    values = [value(size) if np.isfinite(size) else np.nan for size in nodes]
    return {name: (axes.plot(xs, values, zorder=4, **style.REFERENCE)[0], name)}


def _legend(figure: Figure, entries: _Entries, order: Sequence[object]) -> None:
    references = [name for name, _ in _REFERENCES.values()]
    style.legend(figure, [entries[key] for key in (*order, *references) if key in entries])


def _label(metric: str) -> str:
    unit = " (slots)" if metric.startswith(("delay_", "age_")) else ""
    return _AXIS_LABELS.get(metric, METRICS[metric].label + unit)


def _top(metric: str, reach: float, largest_mean: float) -> float:
    if "fairness" in metric:
        return 1.03
    if metric in _UNBOUNDED or largest_mean > 1.03:
        return max(1.1 * reach, 0.01)
    # An interval can stretch past 1, which a share cannot.
    return min(max(1.15 * reach, 0.01), 1.03)


def _scale(axes: Axes, metric: str, may_be_logarithmic: bool, also: Sequence[float] = ()) -> None:
    """By the lines, the dots and `also`, so that one wide interval need not flatten them all."""
    values = [y for line in axes.lines for y in np.asarray(line.get_ydata(), float)] or [0.0]
    least, most = np.nanmin(values), np.nanmax(values)
    axes.set_ylabel(_label(metric))
    reach = np.nanmax([most, *also])
    axes.set_ylim(0, max(_top(metric, reach, most), 1.03 * most))
    if may_be_logarithmic and (metric in ("attempt_probability", *_UNBOUNDED) or most > 1.03):
        style.logarithmic_if_wide(axes, least, most, reach)


def _x_axis(axes: Axes, results: SweepResults, curves: list[Curve]) -> None:
    xs = results.xs
    axes.set_xlabel(_X_LABELS.get(str(results.x_axis)) or style.label(str(results.x_axis), 50))
    if not results.x_is_number:
        untold = [curve for curve in curves if not results.told_mark([curve], xs)]
        names = [style.label(value_text(x), 20) + results.told_mark(untold, [x]) for x in xs]
        axes.set_xticks(range(len(xs)), names)
        if len(names) * max(map(len, names)) > 30:
            for text in axes.get_xticklabels():
                text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
        axes.set_xlim(-0.5, len(xs) - 0.5)
    elif len(xs) > 2 and 0 < 20 * xs[0] <= xs[-1] and np.median(xs) < xs[-1] / 4:
        axes.set_xscale("log")
        style.plain_log_ticks(axes.xaxis)
    elif all(isinstance(x, int) for x in xs):
        style.count_axis(axes.xaxis, 7)
