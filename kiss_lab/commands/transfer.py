"""What `kiss send` and `kiss receive` share."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.logs import log
from slot_protocol import NODE_ID_RULE, is_node_id

if TYPE_CHECKING:
    from node_agent.application import Client

DEFAULT_TIMEOUT_S = 120.0
_MOST_TIMEOUT_S = 1_000_000
_PATIENCE_S = 30.0
_LINE_EVERY_S = 5.0

App = Annotated[str, typer.Option(metavar="ENDPOINT", help="The `--app` of this host's agent.")]
Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", help="Give up after this long with no progress.")
]


@contextmanager
def own_node(endpoint: str, other: str | None, timeout: float) -> Iterator["Client"]:
    """Check the options, and reach the local node. `other` is the id at the far end."""
    from node_agent.application import connect

    if other is not None and not is_node_id(other):
        raise InputError(f"{other!r} is not a node id, which is {NODE_ID_RULE}")
    if not 0 < timeout <= _MOST_TIMEOUT_S:
        raise InputError(f"--timeout must be above 0 and at most {_MOST_TIMEOUT_S:,} seconds")
    log.info("connecting", endpoint=endpoint)
    with connect(endpoint, patience=min(timeout, _PATIENCE_S)) as node:
        yield node


class ProgressLines:
    def __init__(self) -> None:
        self._next = time.monotonic() + _LINE_EVERY_S

    def __call__(self, done: int, size: int) -> None:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _LINE_EVERY_S
            log.info("progress", bytes=done, of=size)


def print_outcome(sentence: str, facts: dict[str, object], as_json: bool) -> None:
    print(json.dumps(facts) if as_json else f"{sentence}\nsha256 {facts['sha256']}", flush=True)
