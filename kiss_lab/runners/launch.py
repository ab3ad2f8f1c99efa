"""The course of `kiss run` and `kiss radio`, from a checked plan to a printed result."""

import sys
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.metrics.recorded import read_recorded
from kiss_lab.runners.base import Runner
from kiss_lab.runs.folder import claim, new_folder, write_summary
from kiss_lab.runs.plan import RunPlan
from kiss_lab.terminal.progress import showing_progress
from kiss_lab.terminal.raster import LiveRaster
from kiss_lab.terminal.result import print_next_steps, print_result
from node_agent.exported.method import method_of
from node_agent.settings.plugins import LEARNERS
from node_agent.station import Station


def launch(runner: Runner, out: Path | None, as_json: bool, scenario: Path | None = None) -> None:
    """Raises KeyboardInterrupt if a signal ended the run, once all that it has is saved."""
    plan = runner.plan
    engines = _try_each_group(plan)
    plan.warn(runner.name, scenario)
    folder = out or new_folder(Path("runs"))
    claim(folder, plan.settings)
    log.info("run started", nodes=len(plan.nodes), seed=plan.seed, engine=engines, out=str(folder))
    raster = None
    if sys.stderr.isatty():
        cycles = 1 if plan.settings.policy == "robust" else runner.lanes  # it spans the lanes
        cycle = read_recorded(folder).cycle * cycles
        raster = LiveRaster([node.node_id for node in plan.nodes], cycle)
        runner.latest_slots = raster.slots
    # Signals stay caught until the summary is written, so that a second Ctrl-C loses nothing.
    with stop_on_signals() as stop:
        try:
            with showing_progress(plan.slots, raster) as on_progress:
                runner.run(folder, stop, on_progress)
        except RunError:
            with suppress(InputError, RunError):  # the first failure is the one to report
                write_summary(folder, runner.summarise(folder))
            raise
        try:
            summary = runner.summarise(folder)
        except InputError:
            if stop.requested:
                raise KeyboardInterrupt from None
            raise
        try:
            write_summary(folder, summary)
        finally:
            print_result(summary, folder, as_json)
    if not as_json:
        first = next((node for node in plan.nodes if node.settings.policy in LEARNERS), None)
        stateful = first is not None and method_of(first.settings).is_whole
        print_next_steps(folder, first.node_id if first else None, stateful)
    if not summary["complete"]:
        raise KeyboardInterrupt


def _try_each_group(plan: RunPlan) -> str | None:
    """Build a node of each group, so that bad input shows before the start; name the engines."""
    firsts = accumulate((group.nodes for group in plan.settings.groups[:-1]), initial=0)
    nodes = [plan.nodes[index] for index in firsts]
    policies = [Station(node.node_id, plan.seed, node.settings).policy for node in nodes]
    return ", ".join(sorted({p.engine_name for p in policies if p.engine_name})) or None
