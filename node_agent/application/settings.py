"""Settings of the application socket."""

from pydantic import Field

from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES

MAX_QUEUE = 4096


class ApplicationSettings(Section):
    bind: str | None = None
    """Applications connect to this local endpoint. Their frames replace the synthetic traffic."""
    frame_bytes: int = Field(256, ge=16, le=MAX_FRAME_BYTES)
    """A frame has at most this many bytes, with its header. Over a radio, keep it within
    `bridge.frame_bytes`."""
    queue: int = Field(64, ge=1, le=MAX_QUEUE)
    """The node holds this many frames from applications. After that, a sender has to wait."""
