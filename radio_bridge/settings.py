"""Settings of a bridge and of an access point."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES
from slot_protocol.messages import LANE_HEADER_BYTES

DEFAULT_THRESHOLD_DB = 2.0
MIN_GUARD = 16
MAX_GUARD = 4096
MAX_TURNAROUND_MS = 10_000


class BridgeSettings(Section):
    driver: str = Field("iq", max_length=500)
    """The radio is `iq` (GNU Radio), `emulator`, or your own `module:Class` or `FILE.py:Class`."""
    options: dict[str, Any] = Field(default_factory=dict)
    """These keyword arguments are passed to the `emulator` driver, or to your own."""
    rx: str = "tcp://127.0.0.1:5600"
    """The GNU Radio flowgraph publishes the samples that it receives at this endpoint."""
    tx: str = "tcp://127.0.0.1:5601"
    """The bridge binds this endpoint, and the flowgraph pulls the samples to send from it."""
    threshold_db: float = Field(DEFAULT_THRESHOLD_DB, gt=0, le=60)
    """A slot counts as busy if its energy is this many dB above the measured noise floor."""
    timeout_s: float = Field(10.0, ge=2, le=1e6)
    """A bridge goes on without its node once the node has been silent for this many seconds."""
    progress_s: float = Field(10.0, ge=0.1, le=1e6)
    """A bridge or an access point logs its progress once in this many seconds."""
    frame_bytes: int = Field(256, ge=1, le=MAX_FRAME_BYTES)
    """A slot holds a frame of up to this many bytes. The access point tells the stations."""
    format: Literal["dqpsk", "coded"] = "dqpsk"
    """The access point chooses the format of all bursts. `coded` corrects errors and echoes, and
    `dqpsk` is the only one that stations of release 0.1.0 know."""
    interleave: bool = False
    """The access point fills each slot's turnarounds with other slots, so that the air is not idle
    while hosts think. Stations and agents of release 0.1.0 cannot take part."""
    turnaround_ms: float | None = Field(None, gt=0, le=MAX_TURNAROUND_MS)
    """The access point leaves two gaps of this many milliseconds in a slot, for radios to answer.
    If it is unset, they last 10 ms in real time or with `interleave`, and are otherwise as short
    as possible. `interleave` rounds them up."""
    guard_samples: int | None = Field(None, ge=MIN_GUARD, le=MAX_GUARD)
    """The access point accepts a burst that is up to this many samples early or late. If it is
    unset, that is 256 samples in real time and 32 in lockstep."""

    @model_validator(mode="after")
    def _check_room_for_header(self) -> Self:
        if self.interleave and self.frame_bytes > (most := MAX_FRAME_BYTES - LANE_HEADER_BYTES):
            raise ValueError(f"with interleave, frame_bytes can be at most {most}")
        return self
