import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kiss_base.conditions import Command
from kiss_base.errors import InputError
from kiss_base.seeds import draw_seed
from kiss_base.stop import stop_on_signals
from kiss_lab.commands import daemon_options, options

if TYPE_CHECKING:
    from kiss_base.capture.writer import Capture


def emulator(
    context: typer.Context,
    bind: Annotated[
        str,
        typer.Option(metavar="ENDPOINT", help="Listen for nodes at tcp://HOST:PORT or ipc://PATH."),
    ] = "tcp://127.0.0.1:5555",
    nodes: options.Nodes = None,
    slots: options.Slots = None,
    slot_ms: options.SlotMs = None,
    seed: options.Seed = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save the run in this new or empty folder."),
    ] = None,
    runs: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save each run in a new folder under DIR."),
    ] = None,
    keep_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Delete the oldest traces beyond this, such as 10GB."),
    ] = None,
    keep_age: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Delete traces that are older than this, such as 90d."),
    ] = None,
    pcap: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write each delivered frame to this pcapng file, pipe or -."
        ),
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    key: daemon_options.Key = None,
    allow: daemon_options.Allow = None,
    operator: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Answer `kiss status` at this address.")
    ] = None,
    allow_operators: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Over TCP, answer `kiss status` only for the keys in DIR."
        ),
    ] = None,
    metrics: daemon_options.Metrics = None,
    public_metrics: daemon_options.PublicMetrics = False,
    insecure: options.Insecure = False,
    as_json: options.AsJson = False,
    launcher: options.Launcher = None,
) -> None:
    """Run the shared channel that agents connect to.

    In each slot, the emulator collects the nodes' actions, works out which frames get through,
    and tells each node only what its own radio would have heard.
    """
    from channel_emulator.daemon.operator_port import operator_socket
    from channel_emulator.daemon.retention import read_limits
    from channel_emulator.daemon.service import run_emulator
    from channel_emulator.daemon.standing import Segments
    from kiss_base.keys import server_keys
    from kiss_base.monitoring import monitored
    from kiss_base.sockets import bound
    from kiss_lab.runs.folder import claim, write_summary
    from kiss_lab.runs.plan import schedule_of
    from kiss_lab.standing import closing_summary, first_folder, next_folder
    from kiss_lab.summary import summarise
    from kiss_lab.terminal.result import print_result

    settings, warnings = daemon_options.read_settings(
        Command.EMULATOR, config, options.as_settings(context), assignments, launcher
    )
    seed = draw_seed() if settings.seed is None else settings.seed
    schedule = schedule_of(settings.groups, settings.slots) if settings.groups else None
    if out is not None and runs is not None:
        raise InputError("give --out or --runs, not both")
    limits = read_limits(keep_size, keep_age)
    if limits.is_set and out is None and runs is None:
        raise InputError("--keep-size and --keep-age need --runs or --out, or there is no trace")
    is_standing = launcher is None and (settings.slots is None or limits.is_set)
    stored = settings.model_copy(update={"seed": seed})
    if allow_operators is not None and operator is None:
        raise InputError("--allow-operators needs --operator")
    operator_keys = None if allow_operators is None else server_keys(key, allow_operators)
    keys = server_keys(key, allow)

    daemon_options.warn(warnings)
    with stop_on_signals(launcher) as stop, ExitStack() as stack:
        with ExitStack() as endpoints:
            socket = endpoints.enter_context(bound(bind, insecure=insecure, keys=keys))
            operators = None
            if operator is not None:
                operators = endpoints.enter_context(operator_socket(operator, operator_keys, keys))
            address = daemon_options.metrics_address(metrics, public_metrics)
            monitor = endpoints.enter_context(monitored(address))
            # A run folder must be empty when claimed, and a bad --pcap must not use one up.
            in_folder = pcap and out and pcap.parent.resolve() == out.resolve()
            capture = None if in_folder else _capture(pcap, endpoints)
            folder, segments = out, None
            if is_standing and (out or runs):
                again = partial(next_folder, out, runs, stored)
                segments = Segments(first_folder(out, runs, stored), again, limits, runs)
            elif runs is not None:
                folder = out = next_folder(None, runs, stored)
            else:
                if folder is None and settings.slots is not None:  # the result comes from a trace
                    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kiss-")))
                # A launcher claims the folder and summarises the run itself.
                if folder is not None and launcher is None:
                    claim(folder, stored)
            if in_folder:
                capture = _capture(pcap, endpoints)
            run_emulator(
                socket,
                settings.emulator,
                settings.channel,
                stop,
                seed=seed,
                nodes=len(schedule) if schedule else settings.nodes or 1,
                slots=settings.slots,
                schedule=schedule,
                destination=segments or folder,
                monitor=monitor,
                operator=operators,
                capture=capture,
            )
        if segments is not None:
            if (summary := closing_summary(segments)) is not None:
                print_result(summary, segments.folder, as_json)
        elif folder is not None and launcher is None:
            summary = summarise(folder)
            write_summary(folder, summary)
            print_result(summary, out, as_json)


def _capture(pcap: Path | None, stack: ExitStack) -> "Capture | None":
    if pcap is None:
        return None
    from kiss_base.capture.writer import capturing
    from node_agent.application.dissector import Dissector

    return stack.enter_context(capturing(pcap, Dissector()))
