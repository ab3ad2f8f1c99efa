"""Who sent when, slot by slot, at the start and at the end of a run."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from kiss_lab.metrics.excerpts import read_excerpt
from kiss_lab.metrics.measuring import slots_of
from kiss_lab.report import style
from kiss_lab.report.node_figures import name_nodes, rows_height
from kiss_lab.summary import Summary

SLOTS_SHOWN = 150
# In the order of drawing: where rows are thin, a delivery must stay on top.
_COLOURS = {"failed": style.ORANGE, "sent with no frame": "#999999", "delivered": style.BLUE}

_Slots = list[dict[str, Any]]


def raster(folder: Path, summary: Summary) -> style.Plot:
    ids, slots = [node["id"] for node in summary["per_node"]], slots_of(summary)
    spans = [slots]
    if len(slots) > 2 * SLOTS_SHOWN:
        spans = [slots[:SLOTS_SHOWN], slots[-SLOTS_SHOWN:]]
    figure = style.new_figure(0.5 + len(spans) * (0.3 + rows_height(len(ids))))
    column = figure.subplots(len(spans), 1, squeeze=False)[:, 0]
    seen: set[str] = set()
    for axes, span in zip(column, spans, strict=True):
        records = [row for _, batch in read_excerpt(folder, span) for row in batch.to_pylist()]
        seen |= _draw(axes, records, ids)
        axes.set(xlim=(span.start, span.stop), ylim=(len(ids) - 0.5, -0.5), ylabel="Node")
        axes.grid(False)
        name_nodes(axes.yaxis, ids, 15)
        style.slot_axis(axes.xaxis, 8)
    column[-1].set_xlabel("Slot")
    kinds = [kind for kind in reversed(_COLOURS) if kind in seen]
    style.legend(figure, [(Patch(color=_COLOURS[kind]), kind) for kind in kinds])
    extent = f"the first and the last {SLOTS_SHOWN} slots" if len(spans) > 1 else "the run"
    return style.render(figure, "raster", "Who sent when", f"Every transmission in {extent}.")


def _draw(axes: Axes, records: _Slots, ids: list[str]) -> set[str]:
    """Return the kinds of transmission that occurred."""
    row_of = {node_id: row for row, node_id in enumerate(ids)}
    marks: dict[str, list[tuple[int, int]]] = {kind: [] for kind in _COLOURS}
    for record in records:
        kinds = dict.fromkeys(record["senders"], "failed")
        kinds |= dict.fromkeys(record["empty"], "sent with no frame")
        kinds |= dict.fromkeys(record["delivered"], "delivered")
        for node_id, kind in kinds.items():
            marks[kind].append((record["slot"], row_of[node_id]))
    for kind, places in marks.items():
        half = max(0.42, len(ids) / (100 if kind == "delivered" else 300))
        corners = [(x + 0.08, x + 0.92, y - half, y + half) for x, y in places]
        boxes = style.boxes(corners, facecolors=_COLOURS[kind], rasterized=len(places) > 1500)
        axes.add_collection(boxes, autolim=False)
    return {kind for kind, places in marks.items() if places}
