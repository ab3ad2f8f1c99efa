"""Progress on standard error: a live bar on a terminal, a log line now and then otherwise."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

from channel_emulator.recent import Progress
from kiss_base.logs import log

_LINE_EVERY_S = 5.0


@contextmanager
def showing_progress(slots: int) -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield _ProgressLines(slots)
        return
    from rich import progress as widgets
    from rich.console import Console

    with widgets.Progress(
        widgets.TextColumn("slot {task.completed:,}/{task.total:,}"),
        widgets.BarColumn(bar_width=None),
        widgets.TextColumn("{task.description}"),
        widgets.TimeRemainingColumn(compact=True),
        widgets.TextColumn("left"),
        console=Console(file=cast("IO[str]", ForgivingTerminal(sys.stderr))),
        refresh_per_second=4,
    ) as bar:
        bar.console.show_cursor()  # Ctrl-Z would leave the shell without one
        task = bar.add_task("starting the nodes", total=slots)

        def show(progress: Progress) -> None:
            if progress.slot:
                figures = f"throughput {progress.throughput:.3f}  fairness {progress.fairness:.3f}"
                bar.update(task, completed=progress.slot, description=figures)

        yield show


class ForgivingTerminal:
    """A terminal that may hang up, which must not fail the run."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        with suppress(OSError):
            self._stream.write(text)
            self._stream.flush()

    def flush(self) -> None:
        """Each write has done so."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _ProgressLines:
    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._last: tuple[float, int] | None = None

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if self._last is None or progress.slot == 0:
            self._last = (now, progress.slot)
        seconds, slots = now - self._last[0], progress.slot - self._last[1]
        if seconds >= _LINE_EVERY_S or (slots and progress.slot == self._slots):
            left = round((self._slots - progress.slot) * seconds / slots) if slots else None
            log.info("progress", **progress._asdict(), of=self._slots, seconds_left=left)
            self._last = (now, progress.slot)
