"""The operator's endpoint. It is read-only: send `status`, and get one JSON object."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import zmq

from kiss_base.authenticator import allow_list_of, key_of
from kiss_base.errors import InputError
from kiss_base.keys import ServerKeys
from kiss_base.sockets import Socket, bound, ipc_path

REQUEST = b"status"
REPORT_LIMIT_BYTES = 2**20  # room for the most nodes, with the longest ids
_MOST_REQUESTS_A_TICK = 8


@contextmanager
def operator_socket(
    endpoint: str, keys: ServerKeys | None, node_keys: ServerKeys | None
) -> Iterator[Socket]:
    """Nodes must not learn what it tells, and any local user can reach a loopback port."""
    if keys is None and ipc_path(endpoint) is None:
        raise InputError(
            f"--operator {endpoint} would be open to the nodes; "
            "use ipc://PATH, or --key with --allow-operators"
        )
    if keys is not None and node_keys is not None:
        for key in keys.allowed.owners.keys() & node_keys.allowed.owners.keys():
            raise InputError(
                f"the key of node {node_keys.allowed.owners[key]} is also in "
                f"{keys.allowed.folder}; an operator needs a key of its own"
            )
    with bound(endpoint, keys=keys, private=True) as socket:
        socket.setsockopt(zmq.LINGER, 0)
        yield socket


def answer_operators(socket: Socket, status: Callable[[], dict[str, Any]]) -> None:
    report, allowed = b"", allow_list_of(socket)
    for _ in range(_MOST_REQUESTS_A_TICK):
        try:
            *envelope, request = socket.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return
        if request.bytes == REQUEST and (allowed is None or key_of(request) in allowed.honoured):
            report = report or json.dumps(status()).encode()
            socket.send_multipart([*envelope, report])
