from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import daemon_options, options

_DEFAULT_BIND = "tcp://127.0.0.1:5555"


def bridge(
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the node connects, as to an emulator.")
    ] = _DEFAULT_BIND,
    rx: Annotated[str | None, options.setting("bridge.rx", "ENDPOINT")] = None,
    tx: Annotated[str | None, options.setting("bridge.tx", "ENDPOINT")] = None,
    driver: Annotated[str | None, options.setting("bridge.driver", "NAME")] = None,
    access_point: Annotated[
        bool,
        typer.Option("--access-point", help="Serve no node: send the beacons and acknowledge."),
    ] = False,
    slots: Annotated[
        int | None, typer.Option(metavar="S", help="End the node's run after this many slots.")
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    key: daemon_options.Key = None,
    allow: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder with the node's public key, as NODE_ID.key."),
    ] = None,
    metrics: daemon_options.Metrics = None,
    public_metrics: daemon_options.PublicMetrics = False,
    insecure: options.Insecure = False,
    launcher: options.Launcher = None,
    # For `kiss radio`: the node's first slot, the slots before slot 0, and a file for their record.
    join: Annotated[int, typer.Option(hidden=True)] = 0,
    lead_in: Annotated[int, typer.Option(hidden=True)] = 0,
    record: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Be one node's channel, with a radio in place of the emulator."""
    from kiss_base.keys import server_keys
    from kiss_base.monitoring import monitored
    from kiss_base.sockets import bound
    from radio_bridge.bridge import Bridge
    from radio_bridge.daemon import serve_access_point, serve_node, tally
    from radio_bridge.driver import carry_out
    from radio_bridge.record import recording
    from radio_bridge.registry import open_radio

    flags = {"bridge.rx": rx, "bridge.tx": tx, "bridge.driver": driver, "slots": slots}
    role = "an access point" if access_point else "kiss bridge"
    settings, warnings = daemon_options.read_settings(role, config, flags, assignments, launcher)
    own = settings.bridge
    if access_point and (own.driver.strip().lower() != "iq" or slots is not None):
        raise InputError("an access point uses the iq driver, and runs until it is stopped")
    if access_point and (key or allow):
        raise InputError("keys guard the socket to a node, and an access point has none")
    if access_point and bind != _DEFAULT_BIND:
        warnings.append("--bind has no effect: an access point serves no node")
    address = daemon_options.metrics_address(metrics, public_metrics)
    with stop_on_signals(launcher) as stop, monitored(address) as monitor:
        if access_point:
            daemon_options.warn(warnings)
            serve_access_point(own, stop, monitor, insecure=insecure)
            return
        with (
            bound(bind, insecure=insecure, keys=server_keys(key, allow)) as socket,
            closing(open_radio(own, insecure=insecure)) as radio,
            recording(record) as writer,
        ):
            daemon_options.warn(warnings)
            log.info("listening", bind=bind, driver=own.driver)
            machine = Bridge(
                partial(carry_out, radio),
                own.timeout_s,
                settings.slots,
                join=join,
                lead_in=lead_in,
                record=writer,
            )
            serve_node(machine, radio, socket, stop, monitor, own.progress_s)
    log.info(
        "run ended" if machine.finished else "stopped",
        **tally(machine.results),
        delivered=machine.delivered,
        second_half=tally(machine.second_half) | {"delivered": machine.delivered_in_second_half},
    )
