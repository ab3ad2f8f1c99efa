"""The picture of a search's progress."""

from collections.abc import Sequence

import numpy as np

from kiss_lab.report import style


def progress_png(scores: Sequence[float], generations: int) -> bytes:
    span = min(len(scores), max(5, len(scores) // 25))
    numbers = np.arange(1, len(scores) + 1)
    smooth = np.convolve(scores, np.full(span, 1 / span), "valid")
    with style.house_style():
        figure, (axes,) = style.panels(1)
        (each,) = axes.plot(numbers, np.exp(scores), ".", color=style.SKY, markersize=2)
        (mean,) = axes.plot(numbers[span - 1 :] - (span - 1) / 2, np.exp(smooth), color=style.BLUE)
        axes.set(xlabel="Generation", ylabel="Score (1 is full, fair and prompt)")
        axes.set_xlim(0, generations + 1)
        style.count_axis(axes.xaxis)
        entries = (
            (each, "The candidates of one generation"),
            (mean, f"Mean over {span:,} generations"),
        )
        style.legend(figure, entries)
        return style.render(figure, "progress", "", "").png
