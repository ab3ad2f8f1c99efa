"""A sweep's progress on standard error: a live bar on a terminal, log lines otherwise."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import IO, cast

from kiss_base.logs import log
from kiss_lab.sweep.expansion import Job
from kiss_lab.terminal.progress import ForgivingTerminal

_LINE_EVERY_S = 5.0


class _Pace:
    """The time left, supposing that the node-slots to come cost what those so far have."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._started = time.monotonic()
        self._total = sum(job.node_slots for job in jobs)
        self._done = 0
        self.runs = 0

    def seconds_left_after(self, job: Job) -> int:
        self.runs += 1
        self._done += job.node_slots
        return round((time.monotonic() - self._started) * (self._total / self._done - 1))


@contextmanager
def showing_progress(jobs: Sequence[Job]) -> Iterator[Callable[[Job], None]]:
    """Yields a function to call as each job ends."""
    pace = _Pace(jobs)
    if not sys.stderr.isatty():
        quiet_until = 0.0

        def write_line(job: Job) -> None:
            nonlocal quiet_until
            left = pace.seconds_left_after(job)
            if time.monotonic() >= quiet_until or pace.runs == len(jobs):
                log.info("progress", runs=pace.runs, of=len(jobs), seconds_left=left)
                quiet_until = time.monotonic() + _LINE_EVERY_S

        yield write_line
        return
    from rich import progress as widgets
    from rich.console import Console

    with widgets.Progress(
        widgets.TextColumn("run {task.completed:,}/{task.total:,}"),
        widgets.BarColumn(bar_width=None),
        widgets.TimeElapsedColumn(),
        widgets.TextColumn("{task.description}"),
        console=Console(file=cast("IO[str]", ForgivingTerminal(sys.stderr))),
        refresh_per_second=2,
    ) as bar:
        bar.console.show_cursor()  # Ctrl-Z would leave the shell without one
        task = bar.add_task("", total=len(jobs))

        def advance(job: Job) -> None:
            left = timedelta(seconds=pace.seconds_left_after(job))
            bar.update(task, advance=1, description=f"about {left} left")

        yield advance
