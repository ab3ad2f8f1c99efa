"""Progress: a bar on a terminal or in a notebook, and otherwise log lines."""

import html
import importlib
import locale
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any, TextIO, cast

from rich.console import Console, RenderableType
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar
from rich.table import Column

from channel_emulator.recent import Progress
from kiss_base.logs import log
from kiss_base.notebook import in_notebook
from kiss_lab.terminal.raster import LiveRaster

_LINE_EVERY_S = 5.0
_REDRAWS_PER_S = 4


class ProgressDisplay:
    """`unit` names the count, such as "runs". Use it with `contextlib.closing`."""

    def __init__(
        self, unit: str, before_the_start: str = "", raster: LiveRaster | None = None
    ) -> None:
        self._unit, self._raster = unit, raster
        self._began: tuple[float, float] | None = None  # the time, and the share done by then
        self._logged = 0.0, 0  # the time and the count of the last line
        self._bar = _Bar(raster)
        self._task = self._bar.add_task(before_the_start, total=1, remarks="")
        self._in_cell = _NotebookBar(before_the_start) if in_notebook() else None
        if sys.stderr.isatty() and not self._in_cell:
            self._bar.start()
            self._bar.console.show_cursor()  # Ctrl-Z would leave the shell without one

    def update(self, done: int, total: int, share: float | None = None, **figures: float) -> None:
        """`share` is the part of the work that is done, for units that differ in cost."""
        now, share = time.monotonic(), done / max(total, 1) if share is None else share
        if self._began is None or not done:
            self._began, self._logged = (now, share), (now, done)
        seconds, gained = now - self._began[0], share - self._began[1]
        left = round(seconds * (1 - share) / gained) if gained > 0 else None
        if self._in_cell or self._bar.live.is_started:
            shown = {name: value for name, value in figures.items() if isinstance(value, float)}
            if self._raster is not None:
                self._raster.figures, shown = shown, {}
            remarks = "".join(f"{name} {value:.3f}  " for name, value in shown.items())
            remarks += f"about {timedelta(seconds=left)} left" if left else ""
            count = f"{self._unit} {done:,}/{total:,}"
            self._bar.update(self._task, completed=share, description=count, remarks=remarks)
            if self._in_cell:
                self._in_cell.update(count, share, remarks)
        elif now - self._logged[0] >= _LINE_EVERY_S or self._logged[1] < done == total:
            log.info("progress", **{self._unit: done}, **figures, of=total, seconds_left=left)
            self._logged = now, done

    def close(self) -> None:
        if self._in_cell:
            self._in_cell.draw()
        if self._bar.live.is_started:
            self._bar.stop()


@contextmanager
def showing_progress(
    slots: int, raster: LiveRaster | None = None
) -> Iterator[Callable[[Progress], None]]:
    """The display for one run."""

    def show(progress: Progress) -> None:
        figures = progress._asdict()
        display.update(figures.pop("slot"), slots, **figures)

    with closing(ProgressDisplay("slot", "starting the nodes", raster)) as display:
        yield show


def showing_progress_in_notebook(
    slots: int,
) -> AbstractContextManager[Callable[[Progress], None] | None]:
    """For a run from Python, which a script expects to be silent."""
    return showing_progress(slots) if in_notebook() else nullcontext()


class _NotebookBar:
    """Plain HTML that is replaced in place. Rich's own bar would need ipywidgets."""

    def __init__(self, text: str) -> None:
        self._shown, self._drawn_at = (text, 0.0, ""), -math.inf
        display = importlib.import_module("IPython.display").display
        self._handle = display(self._bundle(), raw=True, display_id=True)

    def update(self, count: str, share: float, remarks: str) -> None:
        self._shown = count, share, remarks
        if time.monotonic() - self._drawn_at >= 1 / _REDRAWS_PER_S:
            self.draw()

    def draw(self) -> None:
        self._handle.update(self._bundle(), raw=True)
        self._drawn_at = time.monotonic()

    def _bundle(self) -> dict[str, str]:
        count, share, remarks = self._shown
        bar = f'<progress value="{share:.4f}" max="1" style="width: 16rem"></progress>'
        return {
            "text/html": f"{bar} {html.escape(count)} &ensp; {html.escape(remarks)}",
            "text/plain": f"{count}  {remarks}".strip(),
        }


class _Bar(Bar):
    """A bar, below a raster if there is one."""

    def __init__(self, raster: LiveRaster | None) -> None:
        self._raster = raster
        super().__init__(
            TextColumn("{task.description}", table_column=Column(no_wrap=True, overflow="crop")),
            BarColumn(bar_width=None),
            TextColumn(
                "{task.fields[remarks]}", table_column=Column(no_wrap=True, overflow="crop")
            ),
            console=Console(file=cast("TextIO", _ForgivingTerminal(sys.stderr))),
            refresh_per_second=_REDRAWS_PER_S,
        )

    def get_renderables(self) -> Iterable[RenderableType]:
        if self._raster is not None:
            yield self._raster
        yield from super().get_renderables()


class _ForgivingTerminal:
    """A terminal that may hang up, which must not fail the run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        # In the C locale Python writes UTF-8 all the same, which the terminal may not understand.
        is_unicode = locale.getencoding().lower().startswith("utf")
        self.encoding = stream.encoding if is_unicode else "ascii"

    def write(self, text: str) -> None:
        with suppress(OSError):
            self._stream.write(text)
            self._stream.flush()

    def flush(self) -> None:
        """Each write has done so."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
