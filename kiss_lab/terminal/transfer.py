"""`kiss send` and `kiss receive`: one file's transfer, with its progress and its result."""

import hashlib
import json
import os
import secrets
from contextlib import AbstractContextManager, closing
from functools import partial
from pathlib import Path

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import check_writable, read_bytes, write_atomically
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.terminal.progress import ProgressDisplay
from node_agent.application import Client, connect
from node_agent.application.transfer.packets import MAX_FILE_BYTES
from node_agent.application.transfer.receiving import Receiver
from node_agent.application.transfer.sending import Sender
from slot_protocol import NODE_ID_RULE, is_node_id

_MOST_TIMEOUT_S = 1_000_000
_PATIENCE_S = 30.0


def send_file(file: Path, endpoint: str, to: str, timeout: float, as_json: bool) -> None:
    data = read_bytes(file, MAX_FILE_BYTES)
    with _connect(endpoint, to, timeout) as node, closing(ProgressDisplay("bytes")) as display:
        sender = Sender(node, data, to, timeout)
        log.info("offering", to=to, bytes=len(data), pieces=sender.pieces)
        sender.run(display.update)
    again = sender.pieces_sent - sender.pieces
    size, pieces = counted(len(data), "byte"), counted(sender.pieces, "piece")
    facts = {"to": to, **_facts(data), "pieces": sender.pieces, "sent_again": again}
    _print(f"node {to} stored {size} ({pieces}, {again:,} sent again)", facts, as_json)


def receive_file(
    file: Path, endpoint: str, peer: str | None, timeout: float, as_json: bool
) -> None:
    if os.path.lexists(file):
        raise InputError(f"{file} exists, and is never overwritten; name a new file")
    check_writable(file, parents=False)
    with _connect(endpoint, peer, timeout) as node, closing(ProgressDisplay("bytes")) as display:
        receiver = Receiver(node, peer, timeout)

        def announce(data: bytes) -> None:
            display.close()
            sentence = f"wrote {file}: {counted(len(data), 'byte')} from node {receiver.sender}"
            _print(sentence, {"from": receiver.sender, "file": str(file), **_facts(data)}, as_json)

        log.info("waiting for a file", node=node.node_id)
        receiver.run(partial(_create, file), display.update, announce)


def _connect(endpoint: str, peer: str | None, timeout: float) -> AbstractContextManager[Client]:
    """Check the options, and reach the local node. `peer` is the id at the far end."""
    if peer is not None and not is_node_id(peer):
        raise InputError(f"{peer!r} is not a node id, which is {NODE_ID_RULE}")
    if not 0 < timeout <= _MOST_TIMEOUT_S:
        raise InputError(f"--timeout must be above 0 and at most {_MOST_TIMEOUT_S:,} seconds")
    log.info("connecting", endpoint=endpoint)
    return connect(endpoint, patience=min(timeout, _PATIENCE_S))


def _facts(data: bytes) -> dict[str, object]:
    return {"bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}


def _print(sentence: str, facts: dict[str, object], as_json: bool) -> None:
    print(json.dumps(facts) if as_json else f"{sentence}\nsha256 {facts['sha256']}", flush=True)


def _create(file: Path, data: bytes) -> None:
    """The file appears whole, and never in the place of one made during the transfer."""
    spare = file.with_name(f"received-{secrets.token_hex(8)}")
    with attempting(f"write {file}", RunError):
        write_atomically(spare, data)
    try:
        os.link(spare, file)
    except OSError:  # the name is taken, or the file system has no links
        if os.path.lexists(file):
            raise RunError(f"{file} appeared during the transfer; the data is in {spare}") from None
        spare.rename(file)
    else:
        spare.unlink()
