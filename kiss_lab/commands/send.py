from pathlib import Path
from typing import Annotated

import typer

from kiss_lab.commands import options


def send(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file, of at most 64 MiB.")],
    app: options.LocalAgent,
    to: Annotated[str, typer.Option(metavar="ID", help="Send to the node with this id.")],
    timeout: options.TransferTimeout = options.TRANSFER_TIMEOUT_S,
    as_json: options.AsJson = False,
) -> None:
    """Send a file over the channel, and wait until `kiss receive` has checked and stored it."""
    from kiss_lab.terminal.transfer import send_file

    send_file(file, app, to, timeout, as_json)
