"""A link with the ports that the settings ask for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from kiss_base.logs import DropCounter
from node_agent.application.link import Link
from node_agent.application.port import Port, Tap
from node_agent.application.settings import ApplicationSettings
from node_agent.application.socket_port import open_socket_port


@contextmanager
def open_link(
    settings: ApplicationSettings, node_id: str, insecure: bool = False
) -> Iterator[Link]:
    """`insecure` lets other hosts reach the TNC."""
    drops = DropCounter("packet dropped")
    with ExitStack() as stack:
        ports: list[Port] = []
        if settings.bind is not None:
            ports.append(stack.enter_context(open_socket_port(settings, node_id, drops)))
        tap: Tap | None = None
        yield Link(node_id, settings.frame_bytes, ports, drops, tap)
