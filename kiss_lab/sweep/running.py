"""Running what a sweep's folder still lacks, and writing its tables."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kiss_base.errors import InputError, RunError, flags_as_arguments
from kiss_base.logs import ensure_logs, log
from kiss_base.stop import stop_on_signals
from kiss_lab.settings.python_values import plain
from kiss_lab.settings.scenario_files import find_sweep
from kiss_lab.sweep.checkpoints import USUAL_INTERVAL_S
from kiss_lab.sweep.cluster import check_address, run_on_ray
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import Expanded, Job, expand
from kiss_lab.sweep.folder import SweepFolder, claim
from kiss_lab.sweep.local import Finishing, run_locally
from kiss_lab.sweep.tables import SweepTables, tabulate
from kiss_lab.sweep.worker import Failure, Saving
from kiss_lab.terminal.progress import ProgressDisplay


@dataclass(frozen=True)
class FinishedSweep:
    tables: SweepTables
    reused: int
    failures: list[str]
    pending: int  # the runs that a signal kept from ending
    warnings: list[str]

    def raise_if_incomplete(self) -> None:
        if self.pending:
            raise KeyboardInterrupt
        if self.failures:
            raise RunError(
                f"{len(self.failures)} of {self.tables.runs.num_rows} runs failed, and the same "
                f"command tries them again; the first: {self.failures[0]}"
            )


@flags_as_arguments("out", "grid", "seeds", "checkpoint_s", "ray")
def run_sweep(
    source: Path | str | Mapping[str, Any],
    out: Path | str,
    *,
    grid: Mapping[str, Collection[Any]] | None = None,
    only: str | Sequence[str] = (),
    seeds: int | Collection[int] | None = None,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    ray: str | None = None,
    keep_runs: bool = False,
    checkpoint_s: float | None = None,
) -> SweepTables:
    """`kiss sweep`, but for the environment. A failed run raises nothing: see `runs["status"]`.

    `source` is a sweep's name or file, or a dict shaped like one.
    """
    ensure_logs()
    if jobs is not None and jobs < 0:
        raise InputError(f"jobs = {jobs}: must be at least 1, or None for one run a core")
    only = [only] if isinstance(only, str) else only
    changes = Changes(plain(grid or {}), only, (), plain(seeds), plain(settings or {}))
    found = source if isinstance(source, Mapping) else find_sweep(os.fspath(source))
    expanded = expand(read_definition(found, changes))
    finished = run_expanded(
        expanded, Path(out), jobs=jobs, ray=ray, keep_runs=keep_runs, checkpoint_s=checkpoint_s
    )
    if finished.pending:
        raise KeyboardInterrupt
    return finished.tables


def run_expanded(
    expanded: Expanded,
    out: Path,
    *,
    jobs: int | None,
    ray: str | None,
    keep_runs: bool,
    checkpoint_s: float | None = None,
) -> FinishedSweep:
    if checkpoint_s is not None and not checkpoint_s > 0:
        raise InputError(f"--checkpoint-s {checkpoint_s}: must be above 0")
    if ray is not None:
        if checkpoint_s is not None:
            raise InputError("runs on a Ray cluster save no checkpoints; drop --checkpoint-s")
        check_address(ray)
    for warning in expanded.warnings:
        log.warning(warning)
    with claim(out, expanded.definition) as folder, stop_on_signals() as stop:
        to_run = [job for job in expanded.jobs if not folder.has(job, keep_runs)]
        reused = len(expanded.jobs) - len(to_run)
        log.info("sweep started", to_run=len(to_run), reused=reused, out=str(out))
        arguments = (to_run, folder.scratch, keep_runs, jobs, stop)
        if ray and to_run:
            finishing = run_on_ray(*arguments, ray)
        else:
            saving = Saving(folder.unfinished, checkpoint_s or USUAL_INTERVAL_S)
            finishing = run_locally(*arguments, saving)
        failures, ended = _store_all(finishing, to_run, folder, keep_runs)
        tables = tabulate(expanded, folder.load, failures)
        folder.write(tables)
    labels = {job.id: job.label for job in to_run}
    causes = [f"{labels[job]}: {failure.cause}" for job, failure in failures.items()]
    return FinishedSweep(tables, reused, causes, len(to_run) - ended, expanded.warnings)


def _store_all(
    finishing: Finishing, to_run: list[Job], folder: SweepFolder, keep_runs: bool
) -> tuple[dict[str, Failure], int]:
    """The failures by job, and how many jobs ended either way."""
    failures, ended = {}, 0
    work, all_work = 0.0, sum(job.cost for job in to_run)
    with closing(finishing), closing(ProgressDisplay("runs")) as display:
        display.update(0, len(to_run))
        for job, ending in finishing:
            if isinstance(ending, Failure):
                failures[job.id] = ending
                log.warning("run failed", run=job.label, cause=ending.cause)
            else:
                folder.store(job, ending, keep_runs)
            folder.discard_scratch(job)
            ended, work = ended + 1, work + job.cost
            display.update(ended, len(to_run), work / all_work)
    return failures, ended
