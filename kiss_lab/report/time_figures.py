"""A run's network-wide figures over time."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from kiss_base.wording import counted
from kiss_lab.metrics import METRICS, Measured
from kiss_lab.report import style
from kiss_lab.summary import aloha_optimum

Values = NDArray[np.float64]


class _Curves:
    """A run's series as arrays, with NaN where a value is undefined."""

    def __init__(self, measured: Measured) -> None:
        table = measured.series
        # A stub of a last window would end every curve on noise.
        if table.num_rows > 1 and table["slots"][-1].as_py() < measured.window / 2:
            table = table.slice(0, table.num_rows - 1)
        self._table = table
        self._slots = measured.slots
        self.middles = self["slot"] + self["slots"] / 2
        self.nodes = np.maximum(self["nodes_present"], 1)
        window = min(measured.window, len(self._slots))
        self.window = f"Each point covers {counted(window, 'slot')}."

    def __getitem__(self, name: str) -> Values:
        return np.asarray(self._table[name].to_numpy(), np.float64)

    def draw(self, axes: Axes, values: Values, **look: Any) -> Artist:
        if len(values) == 1 and "linestyle" in look:
            return axes.axhline(values[0], **look)
        marker = "o" if np.isfinite(values).sum() < 10 and "linestyle" not in look else ""
        return axes.plot(self.middles, values, marker=marker, **look)[0]

    def finish(self, axes: Axes, name: str, top: float | None = None) -> None:
        top = top or 1.12 * max(axes.dataLim.y1, 0.01)
        ends = self._slots.start, self._slots.stop
        axes.set(xlabel="Slot", ylabel=name, xlim=ends, ylim=(0, top))
        style.slot_axis(axes.xaxis, 4)


def throughput_and_fairness(measured: Measured) -> style.Plot:
    curves = _Curves(measured)
    size_changes = bool(np.ptp(curves["nodes_present"]))
    figure, row = style.panels(2 + size_changes)
    throughput = curves["throughput"]
    optimum = np.array([aloha_optimum(round(nodes)) for nodes in curves.nodes])
    so_far = f"from slot {measured.slots.start:,}"
    entries = [
        (curves.draw(row[0], throughput, color=style.BLUE), "in each window"),
        (curves.draw(row[1], curves["fairness_so_far"], color=style.RED), so_far),
        (curves.draw(row[0], optimum, **style.REFERENCE), "ALOHA optimum"),
    ]
    curves.draw(row[1], curves["fairness"], color=style.BLUE)
    # Jain's index of D frames that each go to one of N nodes at random.
    delivered = np.where(throughput > 0, throughput * curves["slots"], np.nan)
    by_chance = delivered / (delivered + curves.nodes - 1)
    dotted = curves.draw(row[1], by_chance, color="black", linestyle=":", linewidth=0.9)
    entries.append((dotted, "equal chances"))
    curves.finish(row[0], "Throughput (frames per slot)")
    curves.finish(row[1], "Fairness (Jain's index)", 1.03)
    if size_changes:
        curves.draw(row[2], curves["nodes_present"], color=style.BLUE)
        curves.finish(row[2], METRICS["nodes_present"].label)
        style.count_axis(row[2].yaxis)
    style.legend(figure, entries)
    caption = (
        f"{curves.window} The ALOHA optimum is for saturated nodes that know N and send with "
        "probability 1/N. A window holds few frames for each node, so even nodes with equal "
        "chances score below 1 in it, near the dotted line."
    )
    return style.render(figure, "over-time", "Throughput and fairness over time", caption)


def attempts(measured: Measured) -> style.Plot:
    curves = _Curves(measured)
    figure, (left, right) = style.panels(2)
    probability = curves["attempt_probability"]
    entries = [
        (curves.draw(left, probability, color=style.PINK), "measured"),
        (curves.draw(left, 1 / curves.nodes, **style.REFERENCE), "1/N"),
    ]
    curves.finish(left, METRICS["attempt_probability"].label)
    # Early exploring would otherwise squash 1/N against the axis.
    style.logarithmic_if_wide(left, left.dataLim.y0, left.dataLim.y1)

    empty, collided, idle = (
        curves[name] for name in ("empty_success_share", "collision_share", "idle_share")
    )
    parts = [
        ("success", np.maximum(1 - empty - collided - idle, 0), style.BLUE),
        ("empty success", empty, style.SKY),
        ("collision", collided, style.ORANGE),
        ("idle", idle, style.PALE),
    ]
    edges = np.append(curves["slot"], measured.slots.stop)
    below = np.zeros_like(idle)
    for name, share, colour in parts:
        if share.any():
            area = right.stairs(below + share, edges, baseline=below, fill=True, color=colour)
            area.set_linewidth(0)
            entries.append((area, name))
            below = below + share
    curves.finish(right, "Share of slots", 1)
    style.legend(figure, entries)
    caption = (
        "Left: transmissions per node and slot, against the 1/N that is best for saturated "
        f"slotted ALOHA. Right: what became of the slots. {curves.window}"
    )
    return style.render(figure, "attempts", "Attempt probability and slot outcomes", caption)


def failures(measured: Measured) -> style.Plot:
    curves = _Curves(measured)
    names = ["failure_rate"]
    if np.isfinite(curves["slot_switch_rate"]).any():
        names.insert(0, "slot_switch_rate")
    figure, row = style.panels(len(names), 2.0)
    for axes, name in zip(row, names, strict=True):
        curves.draw(axes, curves[name], color=style.BLUE, clip_on=False)
        curves.finish(axes, METRICS[name].label, 1.03)
    title = "Slot switching and failures" if len(names) > 1 else "Failed transmissions"
    meanings = " ".join(f"{METRICS[name].label}: {_lower(METRICS[name].meaning)}" for name in names)
    return style.render(figure, "failures", title, f"{meanings} {curves.window}")


def _lower(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]
