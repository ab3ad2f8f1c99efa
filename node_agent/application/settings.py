"""Settings of the application socket."""

from pydantic import Field

from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES

MAX_QUEUE = 4096


class ApplicationSettings(Section):
    bind: str | None = None
    """A local endpoint for applications. Their frames take the place of synthetic traffic."""
    frame_bytes: int = Field(256, ge=16, le=MAX_FRAME_BYTES)
    """The longest frame to send, with its header. Over a radio, at most `bridge.frame_bytes`."""
    queue: int = Field(64, ge=1, le=MAX_QUEUE)
    """Applications' frames that the node holds. Past that, a sender has to wait."""
