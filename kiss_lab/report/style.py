"""How every figure looks, and how users' text gets into one without being interpreted."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from kiss_base.wording import printable as printable

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers serve in grey print.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9",
)  # fmt: skip
COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, "#5d3a9b", "#666666")
MARKERS = "os^DvPX*"
PALE = "#e6e6e6"
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 0.9}

WIDTH_INCHES = 7.0  # the text width of a two-column paper
COLUMN_INCHES = 3.5
_LONGEST_LABEL = 80
_UNBROKEN = re.compile(r" (?==)|(?<==) | (?=\w+\))")
_CHARACTER_INCHES, _HANDLE_INCHES = 0.066, 0.48  # in a legend, roughly
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Arial Unicode MS")
_STYLE = {
    "font.size": 8,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.parse_math": False,  # a name with two dollar signs is not a formula
    "svg.fonttype": "none",
    "svg.hashsalt": "kiss",  # the same data gives the same file
    "savefig.dpi": 220,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.wspace": 0.05,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.titlesize": 8,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "hatch.linewidth": 0.4,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}


class Plot(NamedTuple):
    name: str  # of its files; never users' text
    title: str
    caption: str
    png: bytes
    svg: bytes


@contextmanager
def house_style() -> Iterator[None]:
    """Make and render figures inside this. The user's own matplotlibrc has no say."""
    installed = set(font_manager.get_font_names())
    families = ["sans-serif", *(name for name in _FALLBACK_FONTS if name in installed)]
    style = {**_STYLE, "font.family": families}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # Only the PNG lacks it: an SVG's viewer brings its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def boxes(corners: Iterable[tuple[float, float, float, float]], **look: Any) -> PolyCollection:
    """Rectangles by left, right, bottom and top. A patch for each would take seconds."""
    outlines = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for x0, x1, y0, y1 in corners]
    return PolyCollection(outlines, linewidths=0, **look)


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(WIDTH_INCHES, height_inches))


class ColumnFigure(Figure):
    """A figure that leaves `house_style` in a user's hands, and must still save as it should."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        # 42 is TrueType. Publishers refuse the Type 3 fonts that matplotlib writes by default.
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """A notebook shows other figures only once pyplot has been used."""
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=150)
        return png.getvalue()


def panels(
    count: int, height_inches: float = 2.6, in_column: bool = False, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels."""
    figure = (
        ColumnFigure(figsize=(COLUMN_INCHES, height_inches))
        if in_column
        else new_figure(height_inches)
    )
    return figure, list(figure.subplots(1, count, squeeze=False, **sharing)[0])


def render(figure: Figure, name: str, title: str, caption: str) -> Plot:
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png")
    figure.set_layout_engine("none")  # laying out is half the cost of drawing
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return Plot(name, title, caption, png.getvalue(), svg.getvalue())


def label(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Users' text for a figure. A long one keeps both ends, where names tend to differ."""
    text = printable(text)
    half = (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[-half:]}"


def wrapped(text: str, width: int) -> str:
    """Never at the equals sign of a setting, nor within a short remark in brackets."""
    if len(text) <= width:
        return text
    return textwrap.fill(_UNBROKEN.sub("\N{NO-BREAK SPACE}", text), width)


def legend(figure: Figure, entries: Iterable[tuple[Artist | tuple[Artist, ...], str]]) -> None:
    """Put a legend above the panels, in as many columns as fit. A tuple shares one entry."""
    listed = list(entries)
    if not listed:
        return
    room = int((figure.get_figwidth() - _HANDLE_INCHES) / _CHARACTER_INCHES)
    texts = [wrapped(label(text), room) for _, text in listed]
    columns = _columns_that_fit(texts, figure.get_figwidth())
    # Some releases of matplotlib drop an entry that starts with an underscore, so name them after.
    handles: list[Any] = [handle for handle, _ in listed]
    box = figure.legend(
        handles,
        ["-"] * len(listed),
        loc="outside upper center",
        ncols=columns,
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
    )
    for shown, text in zip(box.get_texts(), texts, strict=True):
        shown.set_text(text)
    lines = -(-len(listed) // columns) + sum(text.count("\n") for text in texts)
    figure.set_figheight(figure.get_figheight() + 0.17 * (lines - 1))


def _columns_that_fit(texts: Sequence[str], inches: float) -> int:
    """By an estimate of each column's width, in inches."""
    widths = [_HANDLE_INCHES + _CHARACTER_INCHES * len(text) for text in texts]
    for rows in range(1, len(texts)):
        columns = -(-len(texts) // rows)
        total = sum(column.max() for column in np.array_split(widths, columns))  # as matplotlib
        if total <= inches:
            return columns
    return 1


def count_axis(axis: Axis, ticks: int = 5) -> None:
    """Whole numbers, with thousands marked."""
    axis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))


def slot_axis(axis: Axis, ticks: int) -> None:
    """A horizontal axis of slots, which has room for fewer ticks once their numbers are long."""
    digits = len(f"{max(axis.get_view_interval()):.0f}")
    count_axis(axis, ticks if digits < 7 else ticks // 2)


def plain_log_ticks(axis: Axis) -> None:
    """Ticks at 1, 2 and 5, or at powers of ten if those crowd, and with no mathtext."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high / low > 300 else (1, 2, 5) if high / low > 8 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def logarithmic_if_wide(axes: Axes, least: float, most: float, reach: float = 0) -> None:
    if 0 < 15 * least < most:
        axes.set(ylim=(least / 1.3, max(most, reach) * 1.3), yscale="log")
        plain_log_ticks(axes.yaxis)
