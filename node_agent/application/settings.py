"""Settings of the link layer and its ports."""

from typing import Annotated

from pydantic import Field

from kiss_base.conditions import needs
from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES

MAX_QUEUE = 4096

_HAS_PORT = needs(lambda s: s.application.has_port, "there is no --app, --tun or --tnc")
_HAS_KEY = needs(lambda s: s.application.link_key, "there is no --link-key")
_QUEUES = needs(
    lambda s: s.application.bind or s.application.tun,
    "a TNC's frames wait with the client that sent them, and a relay has its own queue",
)


class ApplicationSettings(Section):
    bind: str | None = None
    """Applications connect to this local endpoint. Their frames replace the synthetic traffic."""
    tun: str | None = None
    """Carry IP packets through the TUN device of this name, which is made if it does not exist."""
    tnc: str | None = None
    """Serve packet-radio programs as a KISS TNC on this TCP port."""
    relay: bool = False
    """Pass packets on between nodes that do not hear each other. This node must hear them all."""
    pcap: str | None = None
    """Write the frames that the node sends and hears to this pcapng file or pipe. `-` is standard
    output."""
    link_key: Annotated[str | None, _HAS_PORT] = None
    """Encrypt and authenticate frames with this secret key from `kiss keygen`, which all share."""
    clock_skew_s: Annotated[float, _HAS_PORT, _HAS_KEY] = Field(2.0, gt=0, le=60)
    """With a link key, another host's clock may be this far ahead. The agent waits as long when it
    starts."""
    frame_bytes: Annotated[int, _HAS_PORT] = Field(256, ge=16, le=MAX_FRAME_BYTES)
    """A frame has at most this many bytes, with its header. Over a radio, keep it within
    `bridge.frame_bytes`. Unless you set it, a node with --tun or --relay takes up to 1,650, as its
    channel allows."""
    queue: Annotated[int, _HAS_PORT, _QUEUES] = Field(64, ge=1, le=MAX_QUEUE)
    """The node holds this many frames from applications, after which a sender has to wait, and
    this many IP packets."""

    @property
    def has_port(self) -> bool:
        """Whether the node's frames are real ones, in place of synthetic traffic."""
        return self.relay or any(port is not None for port in (self.bind, self.tun, self.tnc))
