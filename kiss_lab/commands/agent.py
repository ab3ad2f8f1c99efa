from pathlib import Path
from typing import Annotated

import typer

from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import daemon_options, options


def agent(
    context: typer.Context,
    node_id: Annotated[
        str, typer.Option("--id", metavar="ID", help="Name this node. No two may share a name.")
    ],
    connect: Annotated[
        str,
        typer.Option(metavar="ENDPOINT", help="Join the emulator or radio bridge at this address."),
    ] = "tcp://127.0.0.1:5555",
    policy: options.PolicyName = None,
    preset: options.Preset = None,
    traffic: options.TrafficKind = None,
    engine: options.Engine = None,
    seed: options.Seed = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save what the node learns here, and resume from it."),
    ] = None,
    app: Annotated[str | None, options.setting("application.bind", "ENDPOINT")] = None,
    tun: Annotated[str | None, options.setting("application.tun", "NAME")] = None,
    tnc: Annotated[str | None, options.setting("application.tnc", "[HOST:]PORT")] = None,
    relay: Annotated[
        bool, typer.Option("--relay", help="Pass packets on between nodes hidden from each other.")
    ] = False,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Let other hosts reach the --tnc address.")
    ] = False,
    agent_pcap: Annotated[
        str | None, options.setting("application.pcap", "FILE", flag="--pcap")
    ] = None,
    link_key: Annotated[str | None, options.setting("application.link_key", "FILE")] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    key: daemon_options.Key = None,
    server_key: daemon_options.ServerKey = None,
    metrics: daemon_options.Metrics = None,
    public_metrics: daemon_options.PublicMetrics = False,
    launcher: options.Launcher = None,
) -> None:
    """Run one node, which joins a channel and learns when to transmit.

    The channel is a `kiss emulator` or a `kiss bridge`. The agent is never given the number of
    nodes, so a baseline policy that needs it must get it through --set.
    """
    from kiss_base.keys import client_keys
    from node_agent.daemon.service import run_agent

    flags = options.as_settings(context) | ({"application.relay": True} if relay else {})
    settings, warnings = daemon_options.read_settings(
        Command.AGENT, config, flags, assignments, launcher
    )
    if settings.groups:
        raise InputError(f"{config} has groups, but an agent takes the settings of one node")
    if settings.application.link_key is not None and not settings.application.has_port:
        raise InputError("--link-key needs frames to protect: add --app, --tun or --tnc")
    if settings.application.relay and settings.mac.sensing == "none":
        raise InputError("--relay needs a radio that listens, and mac.sensing is none")
    if insecure and settings.application.tnc is None:
        raise InputError("--insecure needs --tnc")
    if state_dir is None and "checkpoint_s" in settings.agent.model_fields_set:
        warnings.append("agent.checkpoint_s has no effect: there is no --state-dir")
    daemon_options.warn(warnings)
    with stop_on_signals(launcher) as stop:
        run_agent(
            connect,
            node_id,
            settings.for_node(),
            settings.agent,
            settings.application,
            stop,
            seed=settings.seed,
            state_dir=state_dir,
            keys=client_keys(key, server_key),
            metrics=daemon_options.metrics_address(metrics, public_metrics),
            insecure=insecure,
        )
