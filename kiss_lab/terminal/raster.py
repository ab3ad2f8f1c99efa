"""Who holds which slot of the cycle, drawn in a terminal while a run goes on."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import cycle as repeating
from string import ascii_letters, digits

from rich.console import Console, ConsoleOptions, RenderResult
from rich.segment import Segment
from rich.style import Style

from channel_emulator.recent import WINDOW_SLOTS
from channel_emulator.record import Outcome, SlotRecord

# Of the terminal's 256. None is red, which is for collisions.
_COLOURS = (39, 214, 42, 177, 227, 87, 105, 218, 149, 180, 31, 136, 71, 133, 153, 250)
_IDLE, _COLLISION, _NO_DELIVERY = ".", "*", "-"
_MARK_STYLES = {_COLLISION: Style(color="red", bold=True)}
_DIM = Style(dim=True)
_SYMBOLS = digits + ascii_letters  # for cells too narrow for an id; later nodes share "#"
_LINES_BELOW = 2  # the progress bar, and the cursor's line once the display has stopped


class LiveRaster:
    """A cell for each slot of the cycle, so that a settled schedule stands still. All ASCII.

    The run appends to `slots` and sets `figures`, while the display's own thread draws.
    """

    def __init__(self, ids: Sequence[str], cycle: int) -> None:
        self.slots: deque[SlotRecord] = deque(maxlen=max(WINDOW_SLOTS, 2 * cycle))
        self.figures: dict[str, float] = {}
        self._cycle = cycle
        self._id_width = max(map(len, ids))
        self._symbols = dict(zip(ids, _SYMBOLS, strict=False))
        self._styles = {
            (node_id, held): Style(color=f"color({colour})", reverse=held)
            for node_id, colour in zip(ids, repeating(_COLOURS))
            for held in (False, True)
        }

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        slots = list(self.slots)
        if slots:
            for line in self._lines(slots, options.max_width, options.size.height - _LINES_BELOW):
                yield from Segment.adjust_line_length(line, options.max_width, pad=False)
                yield Segment.line()

    def _lines(self, slots: list[SlotRecord], width: int, height: int) -> Iterator[list[Segment]]:
        figures = self._figure_lines(slots[-WINDOW_SLOTS:], width)[: max(height, 0)]
        rows = height - len(figures) - 1
        if rows > 0:
            cell_width, columns = self._layout(width, rows)
            cells = self._cells(slots, cell_width)[: rows * columns]
            for first in range(0, len(cells), columns):
                yield cells[first : first + columns]
            yield [Segment(self._legend(len(cells), width), _DIM)]
        yield from ([Segment(line, Style(bold=True))] for line in figures)

    def _figure_lines(self, window: list[SlotRecord], width: int) -> list[str]:
        collisions = [record.outcome for record in window].count(Outcome.COLLISION) / len(window)
        lines: list[str] = []
        for name, value in (self.figures | {"collisions": collisions}).items():
            text = f"{name} {value:.3f}"
            if lines and len(joined := f"{lines[-1]}  {text}") <= width:
                lines[-1] = joined
            else:
                lines.append(text)
        return lines

    def _layout(self, width: int, rows: int) -> tuple[int, int]:
        """The widest cell with which the whole cycle fits, and the number of cells in a row."""
        for cell_width in (self._id_width + 2, self._id_width + 1, self._id_width, 1):
            most = max(width // cell_width, 1)
            # Rows that divide the cycle make a rectangle.
            even = next(columns for columns in range(most, 0, -1) if self._cycle % columns == 0)
            for columns in (even, most) if 2 * even > most else (most,):
                if columns * rows >= self._cycle:
                    return cell_width, columns
        return 1, max(width, 1)

    def _cells(self, slots: list[SlotRecord], width: int) -> list[Segment]:
        cells = [Segment(" " * width)] * self._cycle
        for index in range(max(len(slots) - self._cycle, 0), len(slots)):
            record = slots[index]
            if record.delivered:
                text = node_id = record.delivered[0]
                held = index >= self._cycle and node_id in slots[index - self._cycle].delivered
                style = self._styles.get((node_id, held))
                if width < self._id_width:
                    text = self._symbols.get(node_id, "#")
            else:
                text = _mark(record)
                style = _MARK_STYLES.get(text, _DIM)
            cells[record.slot % self._cycle] = Segment(text.center(width), style)
        return cells

    def _legend(self, shown: int, width: int) -> str:
        extent = f"{self._cycle}-slot cycle"
        if shown < self._cycle:
            extent = f"{shown} of {self._cycle} slots"
        marks = f"{_COLLISION} collision  {_IDLE} idle"
        full = f"{extent}: who delivered (filled: twice running)  {marks}"
        return full if len(full) <= width else f"{extent}  {marks}"


def _mark(record: SlotRecord) -> str:
    if record.outcome == Outcome.COLLISION:
        return _COLLISION
    return _NO_DELIVERY if record.senders else _IDLE
