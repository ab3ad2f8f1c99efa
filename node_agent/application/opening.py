"""A link with the ports that the settings ask for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.keys import read_secret_key
from kiss_base.logs import DropCounter, log
from node_agent.application.link import FULL_FRAME_BYTES, Link
from node_agent.application.port import Port
from node_agent.application.relay import RelayPort
from node_agent.application.seal import Seal
from node_agent.application.segment import SEGMENT_HEADER_BYTES
from node_agent.application.settings import ApplicationSettings
from node_agent.application.socket_port import open_socket_port
from node_agent.application.tnc.port import open_tnc_port
from node_agent.application.tun.device import open_device
from node_agent.application.tun.port import TunPort


@contextmanager
def open_link(
    settings: ApplicationSettings, node_id: str, insecure: bool = False
) -> Iterator[Link]:
    """`insecure` lets other hosts reach the TNC."""
    drops = DropCounter("packet dropped")
    seal = _make_seal(settings, drops)
    with ExitStack() as stack:
        ports: list[Port] = []
        if settings.tun is not None:
            ports.append(TunPort(stack.enter_context(open_device(settings.tun)), settings, drops))
            log.info("TUN device open", device=settings.tun)
        if settings.tnc is not None:
            ports.append(stack.enter_context(open_tnc_port(settings.tnc, drops, insecure=insecure)))
        if settings.bind is not None:
            ports.append(stack.enter_context(open_socket_port(settings, node_id, drops)))
        if settings.relay:
            ports.append(RelayPort(drops))
            log.info("relaying for other nodes")
        carries_ip = settings.tun is not None or settings.relay
        # A TNC's packets span frames too, so its frames can shrink to fit a packet modem.
        adapts = carries_ip or settings.tnc is not None
        follows_channel = adapts and "frame_bytes" not in settings.model_fields_set
        most = FULL_FRAME_BYTES if carries_ip else settings.frame_bytes
        yield Link(node_id, settings.frame_bytes, ports, drops, seal, follows_channel, most)


def _make_seal(settings: ApplicationSettings, drops: DropCounter) -> Seal | None:
    if settings.link_key is None:
        return None
    if settings.frame_bytes <= (overhead := SEGMENT_HEADER_BYTES + Seal.overhead):
        raise InputError(
            f"application.frame_bytes = {settings.frame_bytes} leaves no room after the "
            f"{overhead} bytes that a frame needs with a link key; raise it"
        )
    secret = read_secret_key(Path(settings.link_key))
    log.info("frames are encrypted", link_key=settings.link_key)
    return Seal(secret, settings.clock_skew_s, drops)
