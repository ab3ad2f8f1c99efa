"""One run of a sweep, wherever it is executed."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.stop import Stop
from kiss_lab.metrics.measuring import measure
from kiss_lab.runners.in_process import InProcessRunner, Network
from kiss_lab.runs.folder import claim, without_scratch, write_summary
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import Layer
from kiss_lab.sweep.checkpoints import RunCheckpoints
from kiss_lab.sweep.classes import install_classes

# JSON values only: "summary", "series" (columns), "cpu_s" and, after release 0.1.0, "warnings".
Result = dict[str, Any]


class Failure(NamedTuple):
    cause: str


class Saving(NamedTuple):
    """Where runs that are under way keep their checkpoints, and how often they save one."""

    folder: Path
    interval_s: float


def execute(
    given: Layer,
    folder: Path,
    keep: bool,
    classes: Mapping[str, bytes],
    saving: Saving | None = None,
    threads: int = 1,
) -> Result | Failure:
    """Run in `folder`. With `keep`, leave it a whole run folder."""
    started = time.process_time()
    saved = saving and RunCheckpoints(saving.folder / folder.name, saving.interval_s)
    try:
        install_classes(classes)
        plan = plan_run(given, checked=True)
        network = Network(plan)
        if saved and not saved.resume(network):
            network = Network(plan)
        claim(folder, plan.settings)
        runner = InProcessRunner(
            network, checkpoints=keep, warn=False, resumable=saved, threads=threads
        )
        runner.run(folder, Stop())
        measured = measure(folder)
        if keep:
            write_summary(folder, measured.summary)
    except (InputError, RunError) as error:
        return Failure(without_scratch(str(error), folder))
    except Exception as error:  # a user's policy can raise anything
        return Failure(describe_exception(error))
    return {
        "summary": measured.summary,
        "series": measured.series.to_pydict(),
        "warnings": [*measured.summary.get("warnings", ()), *network.unread_options()],
        "cpu_s": time.process_time() - started + (saved.earlier_cpu_s if saved else 0),
    }
