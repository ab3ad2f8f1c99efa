"""The learning curves that the nodes recorded: reward, loss and exploration."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kiss_base.errors import InputError
from kiss_base.wording import counted
from kiss_lab.report import style
from kiss_lab.report.page import Page
from kiss_lab.runs.folder import node_folder
from kiss_lab.summary import Summary
from node_agent.learning_curve import FILE_NAME, Point, read_curve

_PANELS = {"reward": "Reward per slot", "loss": "TD loss", "exploration": "Exploration rate"}
_MOST_THIN_LINES = 30  # of one group

_Curve = list[Point]


def add_learning_curves(
    page: Page, run: Path, summary: Summary | None = None, remark: str = ""
) -> None:
    """With a summary, each group gets its own colour. `remark` explains a loss, if there is one."""
    folders = sorted(path.parent for path in run.glob(f"nodes/*/{FILE_NAME}"))
    if not folders:
        page.notices.append("No learning curves are shown, because the nodes recorded none here.")
    group_of = {}
    if summary is not None and len(summary["groups"]) <= len(style.COLOURS):
        group_of = {node_folder(run, node["id"]): node["group"] for node in summary["per_node"]}
    groups: dict[str, list[_Curve]] = {name: [] for name in group_of.values()}
    causes = []
    for folder in folders:
        try:
            if curve := read_curve(folder):
                groups.setdefault(group_of.get(folder, ""), []).append(curve)
        except InputError as error:
            causes.append(error)
    if causes:
        page.notices.append(
            f"The learning curves leave out {counted(len(causes), 'node')}: {causes[0]}."
        )
    if any(groups.values()):
        page.plots.append(learning_curves(groups, remark))


def learning_curves(groups: dict[str, list[_Curve]], remark: str = "") -> style.Plot:
    curves = [curve for members in groups.values() for curve in members]
    names = [name for name in _PANELS if any(_line(curve, name) for curve in curves)]
    colours = dict(zip(groups, style.COLOURS * 2, strict=False))
    figure, row = style.panels(len(names), 2.4)
    for axes, name in zip(row, names, strict=True):
        for group, members in groups.items():
            _draw(axes, [_line(curve, name) for curve in members], colours[group])
        axes.set(xlabel="The node's slots", ylabel=_PANELS[name])
        axes.set_xlim(0, max(curve[-1].end for curve in curves))
        style.count_axis(axes.xaxis, 3)
        least, most = axes.dataLim.intervaly
        if name != "reward":
            axes.set_ylim(-0.02 * most, 1.08 * most or 1)
        if name == "loss":
            style.logarithmic_if_wide(axes, least, most)
    entries: list[tuple[Artist, str]] = [(Patch(color=c), g) for g, c in colours.items() if g]
    if len(curves) > 1:
        colour = "black" if entries else style.BLUE
        entries.append((Line2D([], [], color=colour), "mean of the nodes"))
        entries.append((Line2D([], [], color=colour, linewidth=0.5, alpha=0.4), "one node"))
    style.legend(figure, entries)
    caption = (
        "As each node recorded them, counting its own slots from its start. The reward is the one "
        "that the node received from its formulation, whether or not its policy learns from it."
    )
    if "loss" in names:
        caption += " The TD loss is half the mean squared error of the Q-values in an update."
    if "exploration" in names:
        caption += " The exploration rate is the probability of choosing an action at random."
    if "loss" in names and remark:
        caption += f" {remark}"
    if any(len(members) > _MOST_THIN_LINES for members in groups.values()):
        caption += f" The thin lines are of {_MOST_THIN_LINES} nodes at most from each group."
    return style.render(figure, "learning", "Learning curves", caption)


def _line(curve: _Curve, name: str) -> list[tuple[int, float]]:
    # A stub of a last point would end the line on noise.
    if len(curve) > 1 and 2 * curve[-1].slots < curve[-2].slots:
        curve = curve[:-1]
    return [(point.end, value) for point in curve if (value := getattr(point, name)) is not None]


def _draw(axes: Axes, lines: Sequence[list[tuple[int, float]]], colour: str) -> None:
    lines = [line for line in lines if line]
    if not lines:
        return
    if len(lines) > 1:
        thin = LineCollection(lines[:_MOST_THIN_LINES], colors=colour, linewidths=0.4, alpha=0.25)
        axes.add_collection(thin)
    # A node with a shorter stay has finer points, so its values are pooled into the longest's.
    ends = [end for end, _ in max(lines, key=lambda line: line[-1][0])]
    pooled: dict[int, list[float]] = defaultdict(list)
    for line in lines:
        slots, values = np.array(line).T
        places = np.searchsorted(ends, slots)
        totals, counts = np.bincount(places, values), np.bincount(places)
        for place in np.flatnonzero(counts):
            pooled[ends[place]].append(totals[place] / counts[place])
    means = [np.mean(pooled[end]) for end in ends]
    axes.plot(ends, means, color=colour, marker="o" if len(ends) < 10 else "")
