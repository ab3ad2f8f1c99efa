"""A bare pyzmq barrier: the hub waits for one message from each client, then answers them all.

python -m benchmarks.barrier hub|lean-hub|client ENDPOINT [CLIENTS]
"""

import itertools
import json
import sys
from datetime import UTC, datetime

import zmq

MESSAGE = bytes(16)  # about the size of an action or of its feedback
_REPORT_EVERY = 200


def hub(socket: zmq.Socket[bytes], clients: int) -> None:
    """A ROUTER as it is usually written."""
    peers = [socket.recv_multipart()[0] for _ in range(clients)]
    for peer in peers:
        socket.send_multipart([peer, MESSAGE])


def lean_hub(socket: zmq.Socket[bytes], clients: int) -> None:
    """Without the multipart helpers, and so trusting every message to have one part."""
    peers = []
    for _ in range(clients):
        peers.append(socket.recv())
        socket.recv()
    for peer in peers:
        socket.send(peer, zmq.SNDMORE)
        socket.send(MESSAGE)


def main(role: str, endpoint: str, clients: str = "0") -> None:
    if role == "client":
        socket = zmq.Context().socket(zmq.DEALER)
        socket.connect(endpoint)
        while True:
            socket.send(MESSAGE)
            socket.recv()
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(endpoint)
    one_slot = {"hub": hub, "lean-hub": lean_hub}[role]
    for slot in itertools.count(1):
        one_slot(socket, int(clients))
        if slot % _REPORT_EVERY == 0:
            line = {"event": "progress", "slot": slot, "timestamp": datetime.now(UTC).isoformat()}
            print(json.dumps(line), file=sys.stderr, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
