"""The transmit probability against what the policy observed, as one figure."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import SubFigure
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from kiss_lab.explain.features import Feature
from kiss_lab.explain.visits import Visits, bin_names, measured
from kiss_lab.report import style
from node_agent.exported.study import Finding
from node_agent.exported.table import ENOUGH_VISITS
from node_agent.policies.table import LAST_SLOTS

_NAMES = {
    "idle": "heard idle",
    "success": "heard a success",
    "collision": "heard a collision",
    "sent": "sent",
}
_HATCH = "//////"
_HATCH_COLOUR = "#b0b0b0"
_PANELS_IN_A_ROW = 3


def feature_plot(features: list[Feature]) -> style.Plot:
    columns = min(len(features), _PANELS_IN_A_ROW)
    rows = -(-len(features) // columns)
    with style.house_style():
        figure = style.new_figure(0.4 + 1.8 * rows)
        for index, feature in enumerate(features, 1):
            axes = figure.add_subplot(rows, columns, index)
            _curve(axes, feature.counts, color=style.BLUE, marker="o")
            axes.set_xticks(range(len(feature.ranges)), feature.bin_names, rotation=40, ha="right")
            axes.set(xlabel=style.label(feature.name, 30), xlim=(-0.5, len(feature.ranges) - 0.5))
        top = min(1.03, max(axes.get_ylim()[1] for axes in figure.axes))
        for axes in figure.axes:
            axes.set_ylim(0, top)
        figure.supylabel("Transmit probability", fontsize=8)
        return style.render(figure, "policy", "Transmit probability", "")


def findings_plot(findings: list[Finding]) -> style.Plot:
    rows = -(-len(findings) // _PANELS_IN_A_ROW)
    with style.house_style():
        figure = style.new_figure(2.6 * rows)
        panels = figure.subfigures(rows, squeeze=False)[:, 0]
        for panel, some in zip(panels, range(0, len(findings), _PANELS_IN_A_ROW), strict=True):
            row = findings[some : some + _PANELS_IN_A_ROW]
            for axes, finding in zip(
                panel.subplots(1, len(row), squeeze=False)[0], row, strict=True
            ):
                _finding(axes, finding)
        return style.render(figure, "policy", "What the node has learned", "")


def _finding(axes: Axes, finding: Finding) -> None:
    seen = np.flatnonzero(finding.counts[:, 0] >= ENOUGH_VISITS)
    if not len(seen):
        axes.set_xticks([])
        axes.text(0.5, 0.5, "too few slots", ha="center", transform=axes.transAxes)
    elif isinstance(finding.cases[0], str):
        _curve(axes, finding.counts[seen], color=style.BLUE, marker="o", linestyle="none")
        axes.set_xticks(
            range(len(seen)), [str(finding.cases[i]) for i in seen], rotation=40, ha="right"
        )
        axes.set_xlim(-0.5, len(seen) - 0.5)
    else:
        axes.plot(finding.cases, measured(finding.counts), color=style.BLUE, marker=".")
    top = np.clip(1.1 * axes.get_ylim()[1], 0.1, 1.03)
    axes.set(xlabel=finding.by, ylabel=finding.share, ylim=(0, top))
    axes.set_title(finding.title.replace(", ", ",\n"))


def policy_plot(visits: Visits, nodes: int) -> style.Plot:
    with style.house_style():
        figure = style.new_figure(4.7)
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(4, 3))[:, 0]
        _curves(top, visits, nodes)
        _maps(bottom, visits)
        return style.render(figure, "policy", "Transmit probability", "")


def _curves(figure: SubFigure, visits: Visits, nodes: int) -> None:
    by_retries, by_last = figure.subplots(1, 2, sharey=True)
    for index, name in enumerate(bin_names(visits.retries_from)):
        colour = colormaps["plasma"](0.8 * index / max(len(visits.retries_from) - 1, 1))
        counts = visits.with_frame[:, index].sum(axis=0)
        _curve(by_retries, counts, color=colour, marker=style.MARKERS[index], label=name)
    for index, last in enumerate(LAST_SLOTS):
        counts = visits.with_frame[index].sum(axis=0)
        _curve(by_last, counts, color=style.COLOURS[index], marker=style.MARKERS[index], label=last)
    for axes, title in ((by_retries, "Retry count"), (by_last, "Last slot")):
        axes.axhline(1 / nodes, label="1/N", **style.REFERENCE)
        axes.legend(
            title=title, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, fontsize=7,
            columnspacing=0.8, handlelength=1.3, handletextpad=0.4, borderaxespad=0,
        )  # fmt: skip
        axes.set_xticks(range(len(visits.idle_from)), visits.idle_names)
        if len(visits.idle_from) > 6:
            axes.tick_params("x", labelrotation=90)
        axes.set(xlabel=visits.idle_label, xlim=(-0.5, len(visits.idle_from) - 0.5))
    by_retries.set(ylabel="Transmit probability", ylim=(0, min(1.03, by_last.get_ylim()[1])))


def _curve(axes: Axes, counts: NDArray[Any], **look: Any) -> None:
    probability, bins = measured(counts), np.arange(len(counts))
    margin = 1.96 * np.sqrt(probability * (1 - probability) / np.maximum(counts[:, 0], 1))
    axes.vlines(bins, probability - margin, probability + margin, look["color"], linewidth=0.6)
    axes.plot(bins, probability, clip_on=False, **look)


def _maps(figure: SubFigure, visits: Visits) -> None:
    probabilities = measured(visits.with_frame)
    # The square root keeps small probabilities apart.
    norm = PowerNorm(0.5, 0, max(0.01, float(np.nan_to_num(probabilities).max())))
    widths = [1 if last == "sent" and visits.sent_in_one_bin else 5 for last in LAST_SLOTS]
    row = figure.subplots(1, len(LAST_SLOTS), width_ratios=widths)
    for axes, last, values, width in zip(row, LAST_SLOTS, probabilities, widths, strict=True):
        starts = visits.idle_from[:1] if width == 1 else visits.idle_from
        rows = len(visits.retries_from)
        axes.add_patch(
            Rectangle(
                (0, 0), len(starts), rows, fill=False, hatch=_HATCH, edgecolor=_HATCH_COLOUR,
                linewidth=0, zorder=0,
            )
        )  # fmt: skip
        mesh = axes.pcolormesh(values[:, : len(starts)], cmap="viridis", norm=norm, rasterized=True)
        ticks = range(0, len(starts), -(-len(starts) // (7 if visits.due is None else 4)))
        axes.set_xticks(ticks, [f"{starts[tick]:g}" for tick in ticks])
        names = bin_names(visits.retries_from) if axes is row[0] else [""] * rows
        axes.set_yticks(np.arange(rows) + 0.5, names)
        axes.set(title=_NAMES[last], xlabel="" if width == 1 else visits.idle_label.split(" (")[0])
        axes.grid(False)
    row[0].set_ylabel("Retry count")
    figure.colorbar(mesh, ax=row, label="Transmit probability", pad=0.02, aspect=14)
    few = Patch(facecolor="white", edgecolor=_HATCH_COLOUR, hatch=_HATCH, linewidth=0.5)
    figure.legend([few], [f"under {ENOUGH_VISITS} visits"], loc="outside lower center", fontsize=7)
