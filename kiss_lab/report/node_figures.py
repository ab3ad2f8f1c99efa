"""How a run's nodes shared the channel."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from kiss_base.wording import counted
from kiss_lab.metrics import METRICS, Measured
from kiss_lab.metrics.measuring import round_up
from kiss_lab.report import style
from kiss_lab.summary import Summary

_MOST_ROWS = 250  # of a picture; more would be thinner than a pixel


def rows_height(nodes: int) -> float:
    """Inches for a picture with a row for each node."""
    return min(max(0.1 * nodes, 0.7), 2.2)


def name_nodes(axis: Axis, ids: Sequence[str], most: int) -> None:
    step = round_up(len(ids) / most)
    names = [style.label(node_id, 15) for node_id in ids[::step]]
    axis.set_ticks(range(0, len(ids), step), names)
    if axis is axis.axes.xaxis and sum(len(name) + 1 for name in names) > 48:
        axis.set_tick_params(labelrotation=90)


def shares(summary: Summary) -> style.Plot:
    nodes = summary["per_node"]
    groups = [group["name"] for group in summary["groups"]]
    colour_of = dict(zip(groups, style.COLOURS, strict=False))
    if len(groups) > len(style.COLOURS):
        colour_of = {}
    colours = to_rgba_array([colour_of.get(node["group"], style.BLUE) for node in nodes])
    delivered = np.array([node["delivered"] for node in nodes], float)
    stays = np.array([node["slots_present"] for node in nodes], float)
    bars = {
        "Share of delivered frames": delivered / max(delivered.sum(), 1),
        METRICS["attempt_probability"].label: [node["attempt_probability"] or 0 for node in nodes],
    }
    references = [stays / max(stays.sum(), 1), 1 / max(summary["nodes_present"] or 0, 1)]
    meaning = "equal shares; 1/N"
    any_saturated = any(each["saturated"] for each in [summary, *summary["groups"]])
    if has_demand := summary["demand_fairness"] is not None and not any_saturated:
        offered = np.array([node["offered_load"] for node in nodes])
        references = [offered / (offered.sum() or 1), offered]
        meaning = "share of the frames offered; frames offered a slot"

    figure, row = style.panels(2, 2.4)
    half = 0.4 if len(nodes) <= 60 else 0.5
    edges = np.arange(len(nodes) + 1) - 0.5
    for axes, (name, heights), reference in zip(row, bars.items(), references, strict=True):
        corners = [(x - half, x + half, 0, height) for x, height in enumerate(heights)]
        axes.add_collection(style.boxes(corners, facecolors=colours))
        level = np.broadcast_to(reference, len(nodes))
        (line,) = axes.step(edges, [*level, level[-1]], where="post", **style.REFERENCE)
        top = 1.1 * max(*heights, *level, 0.001)
        axes.set(xlabel="Node", ylabel=name, xlim=(-0.6, len(nodes) - 0.4), ylim=(0, top))
        name_nodes(axes.xaxis, [node["id"] for node in nodes], 16 if len(nodes) <= 100 else 10)
    entries: list[tuple[Artist, str]] = [(Patch(color=c), name) for name, c in colour_of.items()]
    style.legend(figure, [*entries, (line, meaning)])
    caption = "Over the second half of the run."
    if np.ptp(stays) and not has_demand:
        caption += " A node's equal share is in proportion to the slots in which it was present."
    return style.render(figure, "shares", "Each node's share", caption)


def shares_over_time(measured: Measured) -> style.Plot:
    ids, slots = [node["id"] for node in measured.summary["per_node"]], measured.summary["slots"]
    series, window = measured.node_series, measured.window
    pooled = -(-len(ids) // _MOST_ROWS)
    row_of = {node_id: index // pooled for index, node_id in enumerate(ids)}
    cells = (
        np.array([row_of[node_id] for node_id in series["id"].to_pylist()], np.int64),
        (series["slot"].to_numpy() - measured.slots.start) // window,
    )
    delivered, present = np.zeros((2, -(-len(ids) // pooled), -(-slots // window)))
    np.add.at(delivered, cells, series["delivered"].to_numpy())
    np.add.at(present, cells, series["slots_present"].to_numpy())
    rates = np.where(present > 0, delivered / np.maximum(present, 1), np.nan)

    figure, (axes,) = style.panels(1, 0.6 + max(rows_height(len(ids)), 1.3))
    # A stub of a last window must not set the scale.
    whole = rates[:, : max(slots // window, 1)]
    mesh = axes.pcolormesh(
        measured.slots.start + np.minimum(np.arange(rates.shape[1] + 1) * window, slots),
        np.arange(rates.shape[0] + 1) * pooled - 0.5,
        rates,
        cmap=colormaps["viridis"],
        vmin=0,
        vmax=float(np.nan_to_num(whole).max()) or 1,
        rasterized=True,
    )
    axes.set(xlabel="Slot", ylabel="Node", ylim=(len(ids) - 0.5, -0.5))
    axes.grid(False)
    name_nodes(axes.yaxis, ids, 15)
    style.slot_axis(axes.xaxis, 8)
    figure.colorbar(mesh, label="Frames per slot", pad=0.015)
    caption = (
        f"Windows of {counted(min(window, slots), 'slot')}. A node that captures the channel "
        "shows as a bright row, and one that starves as a dark row. White is a node that "
        "is absent."
    )
    if pooled > 1:
        caption += f" Each row is the mean of {pooled} nodes."
    return style.render(figure, "shares-over-time", "Each node's throughput over time", caption)
