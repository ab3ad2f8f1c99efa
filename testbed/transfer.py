"""A file over TCP, from one host of a network to another."""

import hashlib
import shutil
import socket
import sys
from pathlib import Path

PORT = 7300


def receive(address: str) -> None:
    """Accept one connection, and answer it with the SHA-256 of what it sent."""
    with socket.create_server((address, PORT)) as server, server.accept()[0] as connection:
        digest = hashlib.file_digest(connection.makefile("rb"), "sha256")
        connection.sendall(digest.hexdigest().encode())


def send(address: str, path: str) -> None:
    """Print the receiver's answer."""
    with socket.create_connection((address, PORT)) as connection, Path(path).open("rb") as file:
        connection.sendfile(file)
        connection.shutdown(socket.SHUT_WR)
        shutil.copyfileobj(connection.makefile("r"), sys.stdout)


if __name__ == "__main__":
    _, role, *arguments = sys.argv
    if role == "receive":
        receive(*arguments)
    else:
        send(*arguments)
