from pathlib import Path
from typing import Annotated

import typer

from kiss_lab.commands import options


def receive(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to make. It must be new.")],
    app: options.LocalAgent,
    sender: Annotated[
        str | None, typer.Option("--from", metavar="ID", help="Accept a file only from this node.")
    ] = None,
    timeout: options.TransferTimeout = options.TRANSFER_TIMEOUT_S,
    as_json: options.AsJson = False,
) -> None:
    """Receive one file from `kiss send`, and write it once its checksum matches."""
    from kiss_lab.terminal.transfer import receive_file

    receive_file(file, app, sender, timeout, as_json)
