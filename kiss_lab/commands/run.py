import shutil
import sys
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import options
from kiss_lab.settings.layers import gather

if TYPE_CHECKING:
    from kiss_lab.runs.plan import RunPlan
    from kiss_lab.runs.summary import Summary

INTERRUPTED = 130


def run(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="A TOML file, or a name from `kiss scenarios`."),
    ] = None,
    nodes: options.Nodes = None,
    slots: options.Slots = None,
    seed: options.Seed = None,
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    slot_ms: options.SlotMs = None,
    assignments: options.Assignments = None,
    in_process: Annotated[
        bool,
        typer.Option("--in-process", help="Use one process. It is faster, with equal results."),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder for the run. Default: runs/TIME."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a whole network on this host: an emulator, and an agent process for each node."""
    from kiss_lab.runs.plan import plan_run
    from kiss_lab.settings.scenario_files import find_scenario
    from kiss_lab.terminal.result import print_next_steps, print_result

    flags = {
        "nodes": nodes,
        "slots": slots,
        "seed": seed,
        "policy": policy,
        "preset": preset,
        "traffic.kind": traffic,
        "engine": engine,
        "emulator.slot_ms": slot_ms,
    }
    file = None if scenario is None else find_scenario(scenario)
    plan = plan_run(gather(file, flags, assignments or ()))
    folder, summary = _execute(plan, file, out, in_process)
    print_result(summary, folder, as_json)
    if not as_json:
        learners = (node.node_id for node in plan.nodes if node.settings.policy == "kiss")
        print_next_steps(_own_command(), folder, next(learners, None))
    if not summary["complete"]:
        raise typer.Exit(INTERRUPTED)


def _execute(
    plan: "RunPlan", scenario: Path | None, out: Path | None, in_process: bool
) -> tuple[Path, "Summary"]:
    from kiss_lab.runners.daemons import run_as_daemons
    from kiss_lab.runners.in_process import Network, run_in_process
    from kiss_lab.runs.folder import claim, new_folder, write_summary
    from kiss_lab.runs.summary import summarise
    from kiss_lab.terminal.progress import showing_progress

    engines = try_each_group(plan)
    network = Network(plan) if in_process else None
    plan.warn("a run in one process" if in_process else "kiss run", scenario)
    folder = out or new_folder(Path("runs"))
    claim(folder, plan.settings)
    log.info("run started", nodes=len(plan.nodes), seed=plan.seed, engine=engines, out=str(folder))
    # Signals stay caught until the summary is written, so that a second Ctrl-C loses nothing.
    with stop_on_signals() as stop:
        try:
            with showing_progress(plan.slots) as on_progress:
                if network is None:
                    run_as_daemons(plan, folder, stop, on_progress)
                else:
                    run_in_process(network, folder, stop, on_progress)
        except RunError:
            with suppress(InputError, RunError):  # the first failure is the one to report
                write_summary(folder, summarise(folder))
            raise
        try:
            summary = summarise(folder)
        except InputError:
            if stop.requested:  # before the emulator had begun a trace
                raise typer.Exit(INTERRUPTED) from None
            raise
        write_summary(folder, summary)
    return folder, summary


def try_each_group(plan: "RunPlan") -> str | None:
    """Build a node of each group, so that bad input shows before the start; name the engines."""
    from node_agent.station import Station

    firsts = accumulate((group.nodes for group in plan.settings.groups[:-1]), initial=0)
    nodes = [plan.nodes[index] for index in firsts]
    policies = [Station(node.node_id, plan.seed, node.settings).policy for node in nodes]
    return ", ".join(sorted({p.engine_name for p in policies if p.engine_name})) or None


def _own_command() -> str:
    """How to call this program again, also from a virtual environment that is not active."""
    called = Path(sys.argv[0])
    if called.name != "kiss" or shutil.which("kiss") == str(called):
        return "kiss"
    return str(called.relative_to(Path.cwd()) if called.is_relative_to(Path.cwd()) else called)
