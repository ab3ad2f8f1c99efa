import json
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiss_base.conditions import Command
from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import daemon_options, options

if TYPE_CHECKING:
    from radio_bridge.settings import BridgeSettings

_DEFAULT_BIND = "tcp://127.0.0.1:5555"


def bridge(
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the node connects, as to an emulator.")
    ] = _DEFAULT_BIND,
    rx: Annotated[str | None, options.setting("bridge.rx", "ENDPOINT")] = None,
    tx: Annotated[str | None, options.setting("bridge.tx", "ENDPOINT")] = None,
    driver: Annotated[str | None, options.setting("bridge.driver", "NAME")] = None,
    modem: Annotated[str | None, options.setting("bridge.modem", "DEVICE")] = None,
    access_point: Annotated[
        bool,
        typer.Option("--access-point", help="Serve no node: send the beacons and acknowledge."),
    ] = False,
    with_node: Annotated[
        bool,
        typer.Option("--with-node", help="Let an access point's radio serve a node after all."),
    ] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Listen for a few seconds, and say what the radio needs."),
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print what --check found as JSON.")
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
    # For `kiss radio`: the node's first slot, the slots before slot 0, a file for their record,
    # and whether a modem pads packets, since made-up frames have no payload.
    join: Annotated[int, typer.Option(hidden=True)] = 0,
    lead_in: Annotated[int, typer.Option(hidden=True)] = 0,
    record: Annotated[Path | None, typer.Option(hidden=True)] = None,
    fill: Annotated[bool, typer.Option("--fill", hidden=True)] = False,
) -> None:
    """Be one node's channel, with a radio in place of the emulator."""
    from kiss_base.keys import server_keys
    from kiss_base.monitoring import monitored
    from kiss_base.sockets import bound
    from radio_bridge.bridge import Bridge
    from radio_bridge.daemon import open_beacons, serve_access_point, serve_node, tally
    from radio_bridge.driver import carry_out
    from radio_bridge.record import recording
    from radio_bridge.registry import open_radio

    flags = {"bridge.rx": rx, "bridge.tx": tx, "bridge.driver": driver, "slots": slots}
    flags["bridge.modem"] = modem
    if with_node and (check or not access_point):
        raise InputError("--with-node needs --access-point, and cannot go with --check")
    if as_json and not check:
        raise InputError("--json needs --check")
    role = Command.ACCESS_POINT if access_point else Command.BRIDGE
    role = Command.BRIDGE_CHECK if check else Command.ACCESS_POINT_WITH_NODE if with_node else role
    settings, warnings = daemon_options.read_settings(role, config, flags, assignments, launcher)
    own = settings.bridge
    if (access_point or check) and own.modem is None and not own.uses_iq:
        raise InputError(f"{role} uses the iq driver")
    if check:
        if key or allow or metrics or public_metrics or bind != _DEFAULT_BIND:
            warnings.append("--bind, keys and --metrics have no effect: --check serves nothing")
        daemon_options.warn(warnings)
        if own.modem is None:
            _check(own, needs_beacon=not access_point, as_json=as_json, insecure=insecure)
        else:
            _check_modem(own, needs_beacon=not access_point, as_json=as_json)
        return
    beacons_only = access_point and not with_node
    if beacons_only and slots is not None:
        raise InputError("an access point runs until it is stopped, and takes no --slots")
    if beacons_only and (key or allow):
        raise InputError("keys guard the socket to a node, and an access point has none")
    if beacons_only and bind != _DEFAULT_BIND:
        warnings.append("--bind has no effect: an access point serves no node without --with-node")
    address = daemon_options.metrics_address(metrics, public_metrics)
    with stop_on_signals(launcher) as stop, monitored(address) as monitor:
        if beacons_only:
            daemon_options.warn(warnings)
            with closing(open_beacons(own, insecure=insecure)) as beacons:
                serve_access_point(beacons, stop, monitor, own.progress_s)
            return
        with (
            bound(bind, insecure=insecure, keys=server_keys(key, allow)) as socket,
            closing(
                open_radio(own, insecure=insecure, access_point=access_point, fill=fill)
            ) as radio,
            recording(record) as writer,
        ):
            daemon_options.warn(warnings)
            log.info("listening", bind=bind, driver=own.driver if own.modem is None else "modem")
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


def _check(settings: "BridgeSettings", needs_beacon: bool, as_json: bool, insecure: bool) -> None:
    from radio_bridge.iq.advice import advice, rows
    from radio_bridge.iq.survey import survey

    with stop_on_signals(None) as stop:
        found = survey(settings, stop, insecure=insecure)
    _show(asdict(found), rows(found), advice(found), as_json)
    if needs_beacon and not found.beacons_decoded:
        raise RunError(
            "no beacon was decoded; check that an access point is running at this frequency and "
            "sample rate, and raise its --tx-gain. If this radio is to be the access point, add "
            "--access-point"
        )


def _check_modem(settings: "BridgeSettings", needs_beacon: bool, as_json: bool) -> None:
    from radio_bridge.packet.survey import advice, rows, survey

    with stop_on_signals(None) as stop:
        found = survey(settings, stop, listens=needs_beacon)
    _show(asdict(found), rows(found), advice(found), as_json)
    if needs_beacon and not found.beacons_decoded:
        raise RunError(
            "no beacon was heard; check that an access point is running with the same radio "
            "settings and bridge.network. If this modem is to be the access point, add "
            "--access-point"
        )


def _show(
    found: dict[str, Any], rows: list[tuple[str, str]], advice: list[str], as_json: bool
) -> None:
    if as_json:
        print(json.dumps(found | {"advice": advice}, indent=2))
        return
    print(*(f"{name:<26}{value}" for name, value in rows), sep="\n")
    for sentence in advice:
        print(f"\n{sentence}")
