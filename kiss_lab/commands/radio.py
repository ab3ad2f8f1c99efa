from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_lab.commands import options
from kiss_lab.runners.stand_ins import Modem, serve_modems
from kiss_lab.settings.layers import gather, read_toml
from kiss_lab.settings.resolve import resolve
from kiss_lab.settings.scenario_files import find_scenario
from kiss_lab.settings.stored import is_stored

_NODES, _SLOTS = 4, 6000


def radio(
    context: typer.Context,
    scenario: options.Scenario = None,
    nodes: Annotated[
        int | None, typer.Option(metavar="N", help=f"Run N nodes. Default: {_NODES}.")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help=f"Run S slots. Default: {_SLOTS} for each lane.")
    ] = None,
    seed: options.Seed = None,
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    modem: Annotated[
        Modem | None, typer.Option(help="Use packet modems in real time, in place of GNU Radio.")
    ] = None,
    devices: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Start only the modems, as DIR/ap, DIR/0 and so on."),
    ] = None,
    snr_db: Annotated[
        float,
        typer.Option(metavar="DB", help="Give every burst this signal-to-noise ratio per sample."),
    ] = 20.0,
    real_time: Annotated[
        bool,
        typer.Option("--real-time", help="Like hardware, never wait for a slow node."),
    ] = False,
    sample_rate: Annotated[
        float, typer.Option(metavar="HZ", help="Simulate this many samples a second.")
    ] = 1e6,
    latency_ms: Annotated[
        float,
        typer.Option(
            metavar="MS",
            help="In real time, add this delay between a bridge and its antenna, and to the "
            "default turnaround.",
        ),
    ] = 0.0,
    python: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Run GNU Radio in this Python. Default: search for one."),
    ] = None,
    assignments: options.Assignments = None,
    out: options.RunFolder = None,
    as_json: options.AsJson = False,
    launcher: options.Launcher = None,
) -> None:
    """Run a whole network on this host through a radio channel that GNU Radio simulates.

    Each node gets an agent and a radio bridge, which turns its frames into I/Q samples. An access
    point marks the slots with beacons and acknowledges frames. No radio hardware is needed.
    Options override the scenario, which may have groups but no model of the channel.
    """
    from kiss_lab.runners.air import Air
    from kiss_lab.runners.launch import launch
    from kiss_lab.runners.radio import RadioRunner
    from kiss_lab.runs.plan import plan_run

    air = Air(snr_db, real_time, sample_rate, latency_ms)
    file = None if scenario is None else find_scenario(scenario)
    given = gather(file, options.as_settings(context), assignments or ())
    if modem or devices:
        if not (modem and devices):
            raise InputError("--modem and --devices go together")
        few = {} if given.get("groups") else {"nodes": _NODES}
        serve_modems(modem, snr_db, plan_run(few | given), devices, launcher)
        return
    # A run's stored settings spell out its slots, so they take none of the choices below.
    if file is None or not is_stored(read_toml(file)):
        given = air.with_best_slots(given)
    defaults = {"slots": _SLOTS * air.layout(resolve(given).bridge).lanes}
    defaults |= {} if given.get("groups") else {"nodes": _NODES}
    launch(RadioRunner(plan_run(defaults | given), python, air), out, as_json, file)
