"""Settings of a bridge and of an access point."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from kiss_base.conditions import ACCESS_POINTS, Command, UsedBy, needs
from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES
from slot_protocol.messages import LANE_HEADER_BYTES

DEFAULT_THRESHOLD_DB = 2.0
MIN_GUARD = 16
MAX_GUARD = 4096
MAX_TURNAROUND_MS = 10_000

_OPENS_RADIO = UsedBy(Command.BRIDGE, *ACCESS_POINTS, Command.BRIDGE_CHECK)
_LISTENS = UsedBy(Command.BRIDGE, *ACCESS_POINTS, Command.RADIO)
_HAS_NODE = UsedBy(Command.BRIDGE, Command.ACCESS_POINT_WITH_NODE, Command.RADIO)
_LAYS_OUT_SLOTS = UsedBy(*ACCESS_POINTS, Command.RADIO)
_IQ = needs(lambda s: s.bridge.driver.lower() == "iq", "only the iq driver reads it")
_NOT_IQ = needs(lambda s: s.bridge.driver.lower() != "iq", "the iq driver takes none")


class BridgeSettings(Section):
    driver: Annotated[str, _OPENS_RADIO] = Field("iq", max_length=500)
    """The radio is `iq` (GNU Radio), `emulator`, or your own `module:Class` or `FILE.py:Class`."""
    options: Annotated[dict[str, Any], UsedBy(Command.BRIDGE), _NOT_IQ] = Field(
        default_factory=dict
    )
    """These keyword arguments are passed to the `emulator` driver, or to your own."""
    rx: Annotated[str, _OPENS_RADIO, _IQ] = "tcp://127.0.0.1:5600"
    """The GNU Radio flowgraph publishes the samples that it receives at this endpoint."""
    tx: Annotated[str, _OPENS_RADIO, _IQ] = "tcp://127.0.0.1:5601"
    """The bridge binds this endpoint, and the flowgraph pulls the samples to send from it."""
    threshold_db: Annotated[float, _LISTENS, _IQ] = Field(DEFAULT_THRESHOLD_DB, gt=0, le=60)
    """A slot counts as busy if its energy is this many dB above the measured noise floor."""
    timeout_s: Annotated[float, _HAS_NODE] = Field(10.0, ge=2, le=1e6)
    """A bridge goes on without its node once the node has been silent for this many seconds."""
    progress_s: Annotated[float, UsedBy(Command.BRIDGE, *ACCESS_POINTS)] = Field(
        10.0, ge=0.1, le=1e6
    )
    """A bridge or an access point logs its progress once in this many seconds."""
    frame_bytes: Annotated[int, _LAYS_OUT_SLOTS] = Field(256, ge=1, le=MAX_FRAME_BYTES)
    """A slot holds a frame of up to this many bytes. The access point tells the stations."""
    format: Annotated[Literal["dqpsk", "coded"], _LAYS_OUT_SLOTS] = "dqpsk"
    """The access point chooses the format of all bursts. `coded` corrects errors and echoes, and
    `dqpsk` is the only one that stations of release 0.1.0 know."""
    interleave: Annotated[bool, _LAYS_OUT_SLOTS] = False
    """The access point fills each slot's turnarounds with other slots, so that the air is not idle
    while hosts think. Stations and agents of release 0.1.0 cannot take part."""
    turnaround_ms: Annotated[float | None, _LAYS_OUT_SLOTS] = Field(
        None, gt=0, le=MAX_TURNAROUND_MS
    )
    """The access point leaves two gaps of this many milliseconds in a slot, for radios to answer.
    If it is unset, they last 10 ms in real time or with `interleave`, and are otherwise as short
    as possible. `interleave` rounds them up."""
    guard_samples: Annotated[int | None, _LAYS_OUT_SLOTS] = Field(None, ge=MIN_GUARD, le=MAX_GUARD)
    """The access point accepts a burst that is up to this many samples early or late. If it is
    unset, that is 256 samples in real time and 32 in lockstep."""

    @model_validator(mode="after")
    def _check_room_for_header(self) -> Self:
        if self.interleave and self.frame_bytes > (most := MAX_FRAME_BYTES - LANE_HEADER_BYTES):
            raise ValueError(f"with interleave, frame_bytes can be at most {most}")
        return self
