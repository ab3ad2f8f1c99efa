from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_lab.commands import options
from kiss_lab.settings.layers import gather, read_toml
from kiss_lab.settings.resolve import resolve
from kiss_lab.settings.scenario_files import find_scenario
from kiss_lab.settings.stored import is_stored

_NODES = 4


def radio(
    context: typer.Context,
    scenario: options.Scenario = None,
    nodes: Annotated[
        int | None, typer.Option(metavar="N", help=f"Run N nodes. Default: {_NODES}.")
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(
            metavar="S", help="Run S slots. Default: 6000 for each lane, or 2000 with --modem."
        ),
    ] = None,
    seed: options.Seed = None,
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    modem: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="Use `direwolf` or `lora` packet modems, in real time. The preset is then robust.",
        ),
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
    """Run a whole network on this host through GNU Radio or packet modems, with no hardware.

    Each node gets an agent and a radio bridge, which turns its frames into I/Q samples or hands
    them to a modem. An access point marks the slots with beacons and acknowledges frames. Options
    override the scenario, which may have groups. Only --modem takes channel.hidden, and nothing
    takes the rest of the channel's model.
    """
    from kiss_lab.runners.air import Air
    from kiss_lab.runners.launch import launch
    from kiss_lab.runners.modem_air import LORA, ModemAir
    from kiss_lab.runners.radio import RadioRunner
    from kiss_lab.runs.plan import plan_run

    air: Air | ModemAir = Air(snr_db, real_time, sample_rate, latency_ms)
    file = None if scenario is None else find_scenario(scenario)
    flags = options.as_settings(context) | {"bridge.modem": modem}
    given = asked = gather(file, flags, assignments or ())
    if (modem := resolve(given).bridge.modem) is not None:
        air = ModemAir(modem, snr_db)
        unread = "sample_rate", "latency_ms", "python", *["snr_db"] * (modem == LORA)
        _refuse(context, unread, f"--modem {modem}")
    # A run's stored settings spell out its slots, so they take none of the choices below.
    if file is None or not is_stored(read_toml(file)):
        given = air.with_best_slots(given)
    defaults = {"slots": air.default_slots(resolve(given).bridge)}
    defaults |= {} if given.get("groups") else {"nodes": _NODES}
    plan = plan_run(defaults | given)
    if devices is None:
        launch(RadioRunner(plan, python, air), out, as_json, file)
    elif isinstance(air, ModemAir):
        _refuse(context, ("out", "as_json"), "--devices")
        air.check(plan)
        if launcher is None:
            air.warn_of_unread(asked)
        air.serve(plan, devices, launcher)
    else:
        raise InputError("--devices needs --modem")


def _refuse(context: typer.Context, names: Collection[str], beside: str) -> None:
    for option in context.command.params:
        if option.name in names and context.params[option.name] != option.default:
            raise InputError(f"{option.opts[-1]} cannot go with {beside}")
