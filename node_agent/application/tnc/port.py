"""The link's TNC port. Frames wait with the client that sent them, and go to every node."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from kiss_base.logs import DropCounter, log
from kiss_base.monitoring import MetricFamily
from node_agent.application.packet import Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.tnc.client import Client
from node_agent.application.tnc.server import Server, listening


class TncPort(Port):
    kind = Kind.AX25

    def __init__(self, server: Server, drops: DropCounter) -> None:
        super().__init__(drops)
        self._server = server

    def poll(self) -> None:
        self._server.read()
        self._server.write()

    def wants_frame(self) -> bool:
        return self._server.has_request

    def take(self) -> Outgoing | None:
        if (taken := self._server.take()) is None:
            return None
        client, request = taken
        return Outgoing(request.data, ticket=(client, request.tag))

    def finished(self, ticket: tuple[Client, bytes | None], acknowledged: bool) -> None:
        client, tag = ticket
        # The reply means "transmitted", not "received". A client starts its retry timer at it.
        if tag is not None:
            client.acknowledge(tag)

    def deliver(self, packet: Packet) -> None:
        self._server.broadcast(packet.payload)

    def metrics(self) -> list[MetricFamily]:
        return [MetricFamily("kiss_tnc_clients", "TNC clients connected.", self._server.connected)]


@contextmanager
def open_tnc_port(address: str, drops: DropCounter, *, insecure: bool) -> Iterator[TncPort]:
    with (
        listening(address, insecure=insecure) as listener,
        closing(Server(listener, drops)) as server,
    ):
        host, port, *_ = listener.getsockname()
        log.info("TNC open", host=host, port=port)
        yield TncPort(server, drops)
