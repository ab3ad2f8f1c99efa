import json
import sys
from typing import Annotated

import typer

from kiss_lab.commands import daemon_options, options


def status(
    endpoint: Annotated[
        str,
        typer.Argument(
            metavar="ENDPOINT", help="The address that the emulator was given as --operator."
        ),
    ],
    key: daemon_options.Key = None,
    server_key: daemon_options.ServerKey = None,
    once: Annotated[
        bool, typer.Option("--once", help="Print one report. This is the default in a pipe.")
    ] = False,
    timeout: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=0.1, max=3600, help="Wait this long for an answer."),
    ] = 5.0,
    as_json: options.AsJson = False,
) -> None:
    """Show the live throughput and fairness of a running emulator, and the state of each node."""
    from channel_emulator.daemon.operator_port import REPORT_LIMIT_BYTES
    from kiss_base.dialling import dialled
    from kiss_base.keys import client_keys
    from kiss_lab.terminal import status as status_view

    with dialled(endpoint, client_keys(key, server_key), REPORT_LIMIT_BYTES) as dialler:
        report = status_view.ask(dialler, timeout)
        if as_json:
            print(json.dumps(report, indent=2))
        elif once or not sys.stdout.isatty():
            status_view.show(report)
        else:
            status_view.follow(dialler, report)
