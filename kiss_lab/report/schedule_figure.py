"""A run folded on its cycle: a row for each cycle, and a colour for each node."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from channel_emulator.record import Outcome
from kiss_base.wording import counted
from kiss_lab.metrics import counting
from kiss_lab.metrics.counting import Integers
from kiss_lab.metrics.excerpts import read_excerpt
from kiss_lab.metrics.measuring import slots_of
from kiss_lab.metrics.recorded import read_recorded
from kiss_lab.report import style
from kiss_lab.runs.radio_record import read_radio_record
from kiss_lab.summary import Summary, aloha_optimum
from slot_protocol.messages import MAX_LANES

_LEAST_FIRST_CYCLES, _MOST_FIRST_CYCLES, _LAST_CYCLES = 20, 120, 6
# A cell holds the index of the node that delivered or, counted from the palette's end, one of:
_NOT_RUN, _IDLE, _NO_DELIVERY, _COLLISION = range(-4, 0)
_MARKS = {
    _NOT_RUN: ("not run", style.PALE),
    _IDLE: ("idle", "white"),
    _NO_DELIVERY: ("no frame delivered", "#bbbbbb"),
    _COLLISION: ("collision", "#222222"),
}
_NODE_COLOURS = (*style.COLOURS[:6], "#f0e442", "#8a6bd1", "#a3dbb8", "#a6761d")
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def schedule_forming(folder: Path, summary: Summary) -> style.Plot:
    ids, cycle = [node["id"] for node in summary["per_node"]], _cycle(folder)
    spans = _spans(summary, cycle)
    figure = style.new_figure(3.3)
    grid = figure.subplots(
        len(spans),
        2,
        squeeze=False,
        sharex="col",
        sharey="row",
        width_ratios=(7, 1),
        height_ratios=[max(len(span), len(spans[0]) / 5) for span in spans],
    )
    palette = _palette(len(ids))
    optimum = aloha_optimum(max(round(summary["nodes_present"] or 0), 1))
    slots = slots_of(summary)
    pictures = [_fold(folder, slots, span, cycle, ids) for span in spans]
    for (left, right), span, cells in zip(grid, spans, pictures, strict=True):
        edges = slots.start + np.arange(span.start, span.stop + 1) * cycle
        extent = (0, cycle, edges[-1], edges[0])
        left.imshow(palette[cells], extent=extent, aspect="auto", interpolation="none")
        left.grid(False)
        style.count_axis(left.yaxis, 6 if span is spans[0] else 2)
        _draw_throughput(right, cells, edges)
        reference = right.axvline(optimum, **style.REFERENCE)
    grid[0, 0].set_ylabel("Time (slots)")
    grid[-1, 0].set_xlabel(f"Slot within the cycle of {cycle:,}")
    grid[-1, 0].xaxis.set_major_locator(MaxNLocator(8, integer=True))
    grid[-1, 1].set_xlabel("Throughput")

    nodes = [Patch(color=colour) for colour in palette[: min(len(ids), len(_NODE_COLOURS))]]
    entries: list[tuple[Artist | tuple[Artist, ...], str]] = [
        (tuple(nodes), "delivered (a colour for each node)")
    ]
    for mark in reversed(_MARKS):
        if any((cells == mark).any() for cells in pictures):
            name, colour = _MARKS[mark]
            entries.append((Patch(facecolor=colour, edgecolor="#222222", linewidth=0.4), name))
    style.legend(figure, [*entries, (reference, "ALOHA optimum")])
    caption = (
        f"Each row is one cycle of {cycle:,} slots, and time runs downwards. A node that keeps a "
        "slot draws a column in its colour, so a settled schedule shows as stripes, and random "
        "access as noise."
    )
    if len(spans) > 1:
        caption += f" These are the first {len(spans[0])} cycles and the last {len(spans[1])}."
    if len(ids) > len(_NODE_COLOURS):
        caption += f" With {counted(len(ids), 'node')}, some colours are alike."
    return style.render(figure, "schedule-forming", "Who holds which slot", caption)


def _cycle(folder: Path) -> int:
    """Each lane has a cycle of its own, except that a robust node's spans them all."""
    recorded = read_recorded(folder)
    if any(group.policy == "robust" for group in recorded.members):
        return recorded.cycle
    if radio := read_radio_record(folder):
        return recorded.cycle * radio.lanes
    delay = getattr(recorded.channel, "feedback_delay", 0)
    return recorded.cycle * (1 + delay if delay in range(MAX_LANES) else 1)


def _spans(summary: Summary, cycle: int) -> list[range]:
    """The whole cycles to show: well past the point where throughput settled, and the last."""
    settled = (summary["slots_to_converge"] or 0) // cycle
    first = min(max(2 * settled, _LEAST_FIRST_CYCLES), _MOST_FIRST_CYCLES)
    whole = summary["slots"] // cycle
    if whole <= first + 2 * _LAST_CYCLES:
        return [range(max(whole, 1))]
    return [range(first), range(whole - _LAST_CYCLES, whole)]


def _fold(folder: Path, slots: range, cycles: range, cycle: int, ids: list[str]) -> Integers:
    cells = np.full(len(cycles) * cycle, _NOT_RUN)
    for first, batch in read_excerpt(folder, slots[cycles.start * cycle : cycles.stop * cycle]):
        cells[first : first + batch.num_rows] = _cells(batch, ids)
    return cells.reshape(-1, cycle)


def _cells(batch: pa.RecordBatch, ids: list[str]) -> Integers:
    cells = np.where(batch["senders"].value_lengths().to_numpy() > 0, _NO_DELIVERY, _IDLE)
    cells[batch["outcome"].to_numpy() == Outcome.COLLISION] = _COLLISION
    rows, nodes = counting.cells(batch["delivered"], pa.array(ids, pa.string()))
    cells[rows] = nodes
    return cells


def _palette(nodes: int) -> NDArray[np.float64]:
    """RGB for each node, and then for each mark."""
    more = np.arange(max(nodes - len(_NODE_COLOURS), 0))
    hsv = np.column_stack([more * _GOLDEN_RATIO % 1, 0.8 - more % 3 * 0.2, 0.95 - more % 2 * 0.2])
    marks = to_rgba_array([colour for _, colour in _MARKS.values()])
    return np.vstack([to_rgba_array(_NODE_COLOURS)[:, :3], hsv_to_rgb(hsv), marks[:, :3]])


def _draw_throughput(axes: Axes, cells: Integers, edges: Integers) -> None:
    throughput = (cells >= 0).sum(axis=1) / (cells != _NOT_RUN).sum(axis=1)
    axes.stairs(throughput, edges, orientation="horizontal", fill=True, color=style.SKY)
    axes.set(xlim=(0, 1), ylim=(edges[-1], edges[0]))
    axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    axes.grid(False)
    axes.grid(axis="x")
