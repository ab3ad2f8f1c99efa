from pathlib import Path
from typing import Annotated

import typer

from kiss_base.files import read_bytes
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.commands import options
from kiss_lab.commands import transfer as shared


def send(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file, of at most 64 MiB.")],
    app: shared.App,
    to: Annotated[str, typer.Option(metavar="ID", help="The node where `kiss receive` runs.")],
    timeout: shared.Timeout = shared.DEFAULT_TIMEOUT_S,
    as_json: options.AsJson = False,
) -> None:
    """Send a file over the channel, and wait until the receiver has checked and stored it."""
    from node_agent.application.transfer.packets import MAX_FILE_BYTES
    from node_agent.application.transfer.sending import Sender

    data = read_bytes(file, MAX_FILE_BYTES)
    with shared.own_node(app, to, timeout) as node:
        sender = Sender(node, data, to, timeout)
        log.info("offering", to=to, bytes=len(data), pieces=sender.pieces)
        sender.run(shared.ProgressLines())
    again = sender.pieces_sent - sender.pieces
    size, pieces = counted(len(data), "byte"), counted(sender.pieces, "piece")
    shared.print_outcome(
        f"node {to} stored {size} ({pieces}, {again:,} sent again)",
        {
            "to": to,
            "bytes": len(data),
            "sha256": sender.sha256.hex(),
            "pieces": sender.pieces,
            "sent_again": again,
        },
        as_json,
    )
