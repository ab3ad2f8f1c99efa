"""Settings of a bridge and of an access point."""

from typing import Any

from pydantic import Field

from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES

DEFAULT_THRESHOLD_DB = 2.0
MIN_GUARD = 16
MAX_GUARD = 4096


class BridgeSettings(Section):
    driver: str = Field("iq", max_length=500)
    """The radio: `iq` (a GNU Radio flowgraph), `emulator`, or `module:Class` for your own."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the `emulator` driver or your own."""
    rx: str = "tcp://127.0.0.1:5600"
    """Where the flowgraph publishes received samples."""
    tx: str = "tcp://127.0.0.1:5601"
    """Where the flowgraph pulls this station's bursts from. The bridge binds it."""
    threshold_db: float = Field(DEFAULT_THRESHOLD_DB, gt=0, le=60)
    """How far above the measured noise floor a slot's energy must be not to count as idle."""
    timeout_s: float = Field(10.0, ge=2, le=1e6)
    """Seconds of silence after which a bridge goes on without its node."""
    progress_s: float = Field(10.0, ge=0.1, le=1e6)
    """Seconds between the progress lines of a bridge or an access point."""
    frame_bytes: int = Field(256, ge=1, le=MAX_FRAME_BYTES)
    """Access point: the longest frame that a slot holds. Stations learn it from the beacon."""
    turnaround_ms: float | None = Field(None, gt=0, le=10_000)
    """Access point: each of a slot's two gaps. Unset, 10 in real time and the least in lockstep."""
    guard_samples: int | None = Field(None, ge=MIN_GUARD, le=MAX_GUARD)
    """Access point: how early or late a burst may be. Unset, 256 in real time, 32 in lockstep."""
