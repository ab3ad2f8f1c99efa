from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_lab.commands import options
from kiss_lab.settings.layers import gather
from kiss_lab.settings.scenario_files import find_scenario


def run(
    context: typer.Context,
    scenario: options.Scenario = None,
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
        typer.Option("--in-process", help="Get the same result faster, in one process."),
    ] = False,
    threads: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="With --in-process, train large networks on N threads. Default: one per core.",
        ),
    ] = None,
    out: options.RunFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a whole network on this host, and print its throughput and fairness.

    This starts a channel emulator, and one agent process for each node. Options override the
    scenario. Ctrl-C ends the run early and keeps what it has done so far.
    """
    from kiss_lab.runners.daemons import DaemonRunner
    from kiss_lab.runners.in_process import InProcessRunner, Network
    from kiss_lab.runners.launch import launch
    from kiss_lab.runs.plan import plan_run

    if threads is not None and not in_process:
        raise InputError("--threads needs --in-process; as daemons, each node has its own process")
    file = None if scenario is None else find_scenario(scenario)
    plan = plan_run(gather(file, options.as_settings(context), assignments or ()))
    runner = InProcessRunner(Network(plan), threads=threads) if in_process else DaemonRunner(plan)
    launch(runner, out, as_json, file)
