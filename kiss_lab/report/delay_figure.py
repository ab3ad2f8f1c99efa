"""How long a run's frames waited."""

import numpy as np
from matplotlib.artist import Artist

from kiss_base.wording import counted
from kiss_lab.metrics import Measured
from kiss_lab.report import style

_MOST_BARS = 60
_PERCENTILES = {"delay_p50": ("median", ":"), "delay_p99": ("99th percentile", "--")}


def delay_distribution(measured: Measured) -> style.Plot:
    """For a run that delivered a frame in its second half."""
    summary = measured.summary
    delays, frames = np.array(sorted(measured.delays.items())).T
    shares = frames / frames.sum()
    figure, (left, right) = style.panels(2, 2.3)

    # The tail has the other panel, so that one slow frame cannot squeeze the rest into a bar.
    reach = min(int(1.5 * summary["delay_p99"]), delays[-1])
    width = -(-reach // _MOST_BARS)
    heights, edges = np.histogram(delays, np.arange(0, reach + width, width) + 0.5, weights=shares)
    left.stairs(heights, edges, fill=True, color=style.BLUE)
    left.set(xlabel="Delay (slots)", ylabel="Share of frames", xlim=(0, edges[-1] + 0.5))

    at_least = shares[::-1].cumsum()[::-1]
    right.stairs(at_least, [0, *delays], baseline=None, color=style.BLUE, linewidth=1.3)
    right.set(xlabel="Delay (slots)", ylabel="Share at or above", yscale="log")
    right.set(xlim=(0, 1.04 * delays[-1]), ylim=(min(at_least[-1] / 2, 0.005), 1.3))
    style.plain_log_ticks(right.yaxis)

    entries: list[tuple[Artist, str]] = []
    for axes in (left, right):
        style.count_axis(axes.xaxis)
    for key, (name, dashes) in _PERCENTILES.items():
        for axes in (left, right):
            line = axes.axvline(summary[key], color="black", linestyle=dashes, linewidth=0.9)
        entries.append((line, f"{name}: {counted(summary[key], 'slot')}"))
    style.legend(figure, entries)
    caption = (
        "The time from a frame's arrival at its node to its delivery, for the "
        f"{counted(int(frames.sum()), 'frame')} delivered in the second half of the run. Each bar "
        f"covers {counted(int(width), 'slot')}. The right panel shows the whole tail."
    )
    return style.render(figure, "delays", "The distribution of delay", caption)
