import hashlib
import os
import secrets
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError, RunError
from kiss_base.files import check_writable, write_atomically
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.commands import options
from kiss_lab.commands import transfer as shared


def receive(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A name that is not yet taken.")],
    app: shared.App,
    sender: Annotated[
        str | None,
        typer.Option("--from", metavar="ID", help="Take a file only from this node."),
    ] = None,
    timeout: shared.Timeout = shared.DEFAULT_TIMEOUT_S,
    as_json: options.AsJson = False,
) -> None:
    """Receive one file from `kiss send`. It is written only once its checksum matches."""
    from node_agent.application.transfer.receiving import Receiver

    if os.path.lexists(file):
        raise InputError(f"{file} exists, and is never overwritten; name a new file")
    check_writable(file, parents=False)
    with shared.own_node(app, sender, timeout) as node:
        receiver = Receiver(node, sender, timeout)

        def announce(data: bytes) -> None:
            shared.print_outcome(
                f"wrote {file}: {counted(len(data), 'byte')} from node {receiver.sender}",
                {
                    "from": receiver.sender,
                    "file": str(file),
                    "bytes": len(data),
                    "sha256": hashlib.sha256(data).hexdigest(),
                },
                as_json,
            )

        log.info("waiting for a file", node=node.node_id)
        receiver.run(partial(_create, file), shared.ProgressLines(), announce)


def _create(file: Path, data: bytes) -> None:
    """The file appears whole, and never in the place of one made during the transfer."""
    spare = file.with_name(f"received-{secrets.token_hex(8)}")
    try:
        write_atomically(spare, data)
    except OSError as error:
        raise RunError(f"cannot write {file}: {error.strerror}") from None
    try:
        os.link(spare, file)
    except OSError:  # the name is taken, or the file system has no links
        if os.path.lexists(file):
            raise RunError(f"{file} appeared during the transfer; the data is in {spare}") from None
        spare.rename(file)
    else:
        spare.unlink()
