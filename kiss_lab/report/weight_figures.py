"""The learned posterior: each weight's mean against its standard deviation."""

import math
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from kiss_base.errors import InputError
from kiss_base.wording import counted
from kiss_lab.report import style
from kiss_lab.report.page import Page
from kiss_lab.runs.folder import learning_nodes
from node_agent.checkpoint import Checkpoint
from node_agent.learner.arrays import saved_floats
from node_agent.learner.layout import Floats, Kind, layout
from node_agent.learner.state import saved_tensors

MOST_NODES = 5
_MOST_POINTS = 20_000  # of each kind of layer
_MEAN, _STD = "Mean θ", "Standard deviation \N{GREEK SMALL LETTER SIGMA}"
_KINDS: dict[Kind, str] = {
    "dense": "feed-forward",
    "attention": "attention",
    "embedding": "embedding",
    "norm": "layer norm",
    "output": "output",
}


class Posterior(NamedTuple):
    node_id: str
    mean: Floats
    std: Floats
    layers: dict[str, list[range]]  # the places of the weights of each panel


def add_weights(page: Page, folder: Path) -> None:
    try:
        posteriors = [posterior_of(each) for each in islice(learning_nodes(folder), MOST_NODES)]
    except InputError as error:
        page.notices.append(f"No weights are shown: {error}.")
        return
    if posteriors:
        page.plots.append(by_layer(posteriors[0]))
    if len(posteriors) > 1:
        page.plots.append(by_node(posteriors))


def posterior_of(checkpoint: Checkpoint) -> Posterior:
    network, learned = checkpoint.settings.network, checkpoint.state["policy"]
    layers: dict[str, list[range]]
    if network.is_own:
        layers = _parts_of_model(saved_tensors(learned.get("network")))
    else:
        layers = {name: [] for name in _KINDS.values()}
        for span in layout(network, len(checkpoint.features)).values():
            layers[_KINDS[span.kind]].append(range(span.offset, span.offset + span.size))
    shape = (sum(len(span) for spans in layers.values() for span in spans),)
    mean, log_std = (saved_floats(learned, name, shape) for name in ("mean", "log_std"))
    return Posterior(checkpoint.node_id, mean, np.exp(log_std), layers)


def _parts_of_model(tensors: dict[str, list[int]]) -> dict[str, list[range]]:
    """By the attributes of the user's module. The last panel takes those that have none."""
    parts: dict[str, list[range]] = {}
    start = 0
    for name, shape in tensors.items():
        part, end = name.partition(".")[0], start + math.prod(shape)
        if part not in parts and len(parts) >= len(_KINDS):
            part = "the rest"
        parts.setdefault(part, []).append(range(start, end))
        start = end
    return parts


def by_layer(posterior: Posterior) -> style.Plot:
    figure, row = style.panels(len(posterior.layers), 2.0, sharex=True, sharey=True)
    thinned = False
    for axes, (name, spans), colour in zip(
        row, posterior.layers.items(), style.COLOURS, strict=False
    ):
        weights = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        axes.set(title=f"{style.label(name, 15)}\n{counted(len(weights), 'weight')}", xlabel=_MEAN)
        if len(weights) > _MOST_POINTS:
            thinned = True
            weights = np.random.default_rng(0).choice(weights, _MOST_POINTS, replace=False)
        size = float(np.clip(12 / len(weights) ** 0.27, 0.8, 3))
        axes.plot(
            posterior.mean[weights], posterior.std[weights], "o", color=colour, alpha=0.6,
            markersize=size, markeredgewidth=0, rasterized=True,
        )  # fmt: skip
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    row[0].set_ylabel(_STD)
    row[0].set_ylim(bottom=0)
    caption = (
        f"Each point is one weight of node {posterior.node_id} at the end of the run. A fresh "
        "draw of the weights decides each action, so the deviations are a source of the policy's "
        "randomness. They start in proportion to each weight's size, which by itself makes a V."
    )
    if thinned:
        caption += f" A panel shows at most {_MOST_POINTS:,} weights, taken at random."
    return style.render(figure, "weights-by-layer", "Weights by layer", caption)


def by_node(posteriors: list[Posterior]) -> style.Plot:
    figure, row = style.panels(len(posteriors), 1.9, sharex=True, sharey=True)
    reach = max(float(np.abs(posterior.mean).max()) for posterior in posteriors)
    height = max(float(posterior.std.max()) for posterior in posteriors)
    bins = [np.linspace(-reach, reach, 51), np.linspace(0, height, 41)]
    counts = [np.histogram2d(each.mean, each.std, bins)[0].T for each in posteriors]
    norm = LogNorm(1, max(10, *(count.max() for count in counts)))
    for axes, posterior, count in zip(row, posteriors, counts, strict=True):
        mesh = axes.pcolormesh(*bins, count, norm=norm, cmap="viridis", rasterized=True)
        axes.set(title=f"node {style.label(posterior.node_id, 13)}", xlabel=_MEAN)
        axes.grid(False)
    row[0].set_ylabel(_STD)
    style.plain_log_ticks(figure.colorbar(mesh, ax=row, label="Weights", pad=0.015).ax.yaxis)
    caption = f"The first {len(posteriors)} learning nodes, each of which learned on its own."
    return style.render(figure, "weights-by-node", "Weights by node", caption)
