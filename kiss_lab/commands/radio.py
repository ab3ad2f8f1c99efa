from typing import Annotated

import typer

from kiss_lab.commands import options
from kiss_lab.settings.layers import gather
from kiss_lab.settings.scenario_files import find_scenario

_DEFAULTS = {"nodes": 4, "slots": 6000}


def radio(
    context: typer.Context,
    scenario: options.Scenario = None,
    nodes: Annotated[
        int | None, typer.Option(metavar="N", help=f"Run N nodes. Default: {_DEFAULTS['nodes']}.")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help=f"Run S slots. Default: {_DEFAULTS['slots']}.")
    ] = None,
    seed: options.Seed = None,
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    snr_db: Annotated[
        float,
        typer.Option(metavar="DB", help="Give every burst this signal-to-noise ratio per sample."),
    ] = 20.0,
    real_time: Annotated[
        bool,
        typer.Option("--real-time", help="Like hardware, never wait for a slow node."),
    ] = False,
    python: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Run GNU Radio in this Python. Default: search for one."),
    ] = None,
    assignments: options.Assignments = None,
    out: options.RunFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a whole network on this host through a radio channel that GNU Radio simulates.

    Each node gets an agent and a radio bridge, which turns its frames into I/Q samples. An access
    point marks the slots with beacons and acknowledges frames. No radio hardware is needed.
    Options override the scenario, which may have groups but no model of the channel.
    """
    from kiss_lab.runners.launch import launch
    from kiss_lab.runners.radio import RadioRunner
    from kiss_lab.runs.plan import plan_run

    file = None if scenario is None else find_scenario(scenario)
    given = gather(file, options.as_settings(context), assignments or ())
    defaults = {"slots": _DEFAULTS["slots"]} if given.get("groups") else _DEFAULTS
    launch(RadioRunner(plan_run(defaults | given), python, snr_db, real_time), out, as_json, file)
