"""Settings of the link layer and its ports."""

from pydantic import Field

from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES

MAX_QUEUE = 4096


class ApplicationSettings(Section):
    bind: str | None = None
    """Applications connect to this local endpoint. Their frames replace the synthetic traffic."""
    tun: str | None = None
    """Carry IP packets through the TUN device of this name, which is made if it does not exist."""
    tnc: str | None = None
    """Serve packet-radio programs as a KISS TNC on this TCP port."""
    pcap: str | None = None
    """Write the frames that the node sends and hears to this pcapng file."""
    link_key: str | None = None
    """Encrypt and authenticate frames with this secret key from `kiss keygen`, which all share."""
    clock_skew_s: float = Field(2.0, gt=0, le=60)
    """With a link key, another host's clock may be this far ahead. The agent waits as long when it
    starts."""
    frame_bytes: int = Field(256, ge=16, le=MAX_FRAME_BYTES)
    """A frame has at most this many bytes, with its header. Over a radio, keep it within
    `bridge.frame_bytes`."""
    queue: int = Field(64, ge=1, le=MAX_QUEUE)
    """The node holds this many frames from applications, after which a sender has to wait, and
    this many IP packets."""

    @property
    def has_port(self) -> bool:
        """Whether the node's frames are real ones, in place of synthetic traffic."""
        return any(port is not None for port in (self.bind, self.tun, self.tnc))
