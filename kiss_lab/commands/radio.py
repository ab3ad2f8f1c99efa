from pathlib import Path
from typing import Annotated

import typer

from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import options
from kiss_lab.commands.run import INTERRUPTED, try_each_group
from kiss_lab.settings.layers import gather

_DEFAULTS = {"nodes": 4, "slots": 6000}


def radio(
    nodes: Annotated[
        int | None,
        typer.Option(metavar="N", help=f"How many nodes. Default: {_DEFAULTS['nodes']}."),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help=f"Slots to run. Default: {_DEFAULTS['slots']}.")
    ] = None,
    seed: options.Seed = None,
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    snr_db: Annotated[
        float, typer.Option(metavar="DB", help="Of each station's bursts, per sample.")
    ] = 20.0,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Let the air wait for nobody, as hardware does.")
    ] = False,
    python: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The Python that has GNU Radio. Default: searched for."),
    ] = None,
    assignments: options.Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder for the run. Default: runs/TIME."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a whole network on this host through GNU Radio: agents, bridges and simulated air."""
    from kiss_lab.runners.radio import Air, check_plan, run_over_the_air
    from kiss_lab.runs.folder import claim, new_folder, write_summary
    from kiss_lab.runs.plan import plan_run
    from kiss_lab.terminal.progress import showing_progress
    from kiss_lab.terminal.result import print_result
    from radio_bridge.flowgraphs import gnuradio_python

    flags = {"nodes": nodes, "slots": slots, "seed": seed, "policy": policy, "preset": preset}
    flags |= {"traffic.kind": traffic, "engine": engine}
    plan = plan_run(_DEFAULTS | gather(None, flags, assignments or ()))
    air = Air(gnuradio_python(python), snr_db, real_time)
    check_plan(plan, air)
    try_each_group(plan)
    plan.warn("kiss radio")
    folder = out or new_folder(Path("runs"))
    claim(folder, plan.settings)
    log.info("run started", nodes=len(plan.nodes), seed=plan.seed, out=str(folder))
    with stop_on_signals() as stop:
        with showing_progress(plan.slots) as on_progress:
            summary = run_over_the_air(plan, air, folder, stop, on_progress)
        if summary is None:
            raise typer.Exit(INTERRUPTED)
        # The summary cannot be worked out again, so it is shown even if it cannot be saved.
        try:
            write_summary(folder, summary)
        finally:
            print_result(summary, folder, as_json)
