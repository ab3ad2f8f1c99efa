"""Settings of a bridge and of an access point."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from kiss_base.conditions import ACCESS_POINTS, Command, UsedBy, needs
from kiss_base.section import Section
from slot_protocol import MAX_FRAME_BYTES
from slot_protocol.messages import LANE_HEADER_BYTES, MAX_LANES

DEFAULT_THRESHOLD_DB = 2.0
MIN_GUARD = 16
MAX_GUARD = 4096
MAX_TURNAROUND_MS = 10_000
DEFAULT_FRAME_BYTES = 256
MAX_GUARD_MS = 1000
# A node has chosen its action for this many slots after a beacon before that beacon comes.
SPARE_LANES = 2
MAX_BEACON_SLOTS = MAX_LANES - SPARE_LANES

_LORA_BANDWIDTHS_KHZ = (7.8, 10.4, 15.6, 20.8, 31.25, 41.7, 62.5, 125, 250, 500)
_CALLSIGN = re.compile(r"[A-Z0-9]{1,6}(-(1[0-5]|[0-9]))?")

_OPENS_RADIO = UsedBy(Command.BRIDGE, *ACCESS_POINTS, Command.BRIDGE_CHECK)
_LISTENS = UsedBy(Command.BRIDGE, *ACCESS_POINTS, Command.RADIO)
_HAS_NODE = UsedBy(Command.BRIDGE, Command.ACCESS_POINT_WITH_NODE, Command.RADIO)
_LAYS_OUT_SLOTS = UsedBy(*ACCESS_POINTS, Command.RADIO)
_OPENS_MODEM = UsedBy(*_OPENS_RADIO.commands, Command.RADIO)
_IQ = needs(lambda s: s.bridge.uses_iq, "only the iq driver reads it")
_NOT_IQ = needs(lambda s: s.bridge.driver.lower() != "iq", "the iq driver takes none")
_NO_MODEM = needs(lambda s: s.bridge.modem is None, "it is not for a packet modem")
_MODEM = needs(lambda s: s.bridge.modem is not None, "bridge.modem is unset")
_SERIAL = needs(lambda s: "://" not in s.bridge.modem, "the modem is reached over TCP")
_TNC = needs(
    lambda s: s.bridge.is_tnc,
    "it is for a TNC, which has a bridge.callsign and no bridge.lora.frequency_mhz",
)
_TUNES = needs(lambda s: s.bridge.lora.frequency_mhz, "bridge.lora.frequency_mhz is unset")
_LIMITED = needs(lambda s: s.bridge.duty_cycle, "bridge.duty_cycle is unset")


class LoRaSettings(Section):
    """What a MeshCore board is tuned to."""

    frequency_mhz: float | None = Field(None, ge=137, le=2500)
    """Tune a LoRa board to this frequency."""
    bandwidth_khz: Annotated[float, _TUNES] = 125.0
    """The LoRa bandwidth."""
    spreading_factor: Annotated[int, _TUNES] = Field(7, ge=5, le=12)
    """The LoRa spreading factor."""
    coding_rate: Annotated[int, _TUNES] = Field(5, ge=5, le=8)
    """The LoRa coding rate is 4 divided by this."""
    power_dbm: Annotated[int | None, _TUNES] = Field(None, ge=0, le=30)
    """The transmit power, if not the firmware's own."""

    @field_validator("bandwidth_khz")
    @classmethod
    def _check_bandwidth(cls, value: float) -> float:
        # The firmware answers "OK" to any other too, and stays as it was.
        if value not in _LORA_BANDWIDTHS_KHZ:
            raise ValueError(f"must be one of {', '.join(map(str, _LORA_BANDWIDTHS_KHZ))}")
        return value


class BridgeSettings(Section):
    driver: Annotated[str, _OPENS_RADIO, _NO_MODEM] = Field("iq", max_length=500)
    """The radio is `iq` (GNU Radio), `emulator`, or your own `module:Class` or `FILE.py:Class`."""
    options: Annotated[dict[str, Any], UsedBy(Command.BRIDGE), _NO_MODEM, _NOT_IQ] = Field(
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
    frame_bytes: Annotated[int, _LAYS_OUT_SLOTS] = Field(
        DEFAULT_FRAME_BYTES, ge=1, le=MAX_FRAME_BYTES
    )
    """A slot holds a frame of up to this many bytes. The access point tells the stations."""
    format: Annotated[Literal["dqpsk", "coded"], _LAYS_OUT_SLOTS, _NO_MODEM] = "dqpsk"
    """The access point chooses the format of all bursts. `coded` corrects errors and echoes, and
    `dqpsk` is the only one that stations of release 0.1.0 know."""
    interleave: Annotated[bool, _LAYS_OUT_SLOTS, _NO_MODEM] = False
    """The access point fills each slot's turnarounds with other slots, so that the air is not idle
    while hosts think. Stations and agents of release 0.1.0 cannot take part."""
    turnaround_ms: Annotated[float | None, _LAYS_OUT_SLOTS, _NO_MODEM] = Field(
        None, gt=0, le=MAX_TURNAROUND_MS
    )
    """The access point leaves two gaps of this many milliseconds in a slot, for radios to answer.
    If it is unset, they last 10 ms in real time or with `interleave`, and are otherwise as short
    as possible. `interleave` rounds them up."""
    guard_samples: Annotated[int | None, _LAYS_OUT_SLOTS, _NO_MODEM] = Field(
        None, ge=MIN_GUARD, le=MAX_GUARD
    )
    """The access point accepts a burst that is up to this many samples early or late. If it is
    unset, that is 256 samples in real time and 32 in lockstep."""
    modem: Annotated[str | None, _OPENS_MODEM] = Field(None, min_length=1, max_length=500)
    """Use the packet modem at this serial device, or at `tcp://HOST:PORT`."""
    baud: Annotated[int, _OPENS_MODEM, _MODEM, _SERIAL] = Field(115_200, ge=300, le=4_000_000)
    """The rate of the modem's serial line."""
    network: Annotated[str, _OPENS_MODEM, _MODEM] = Field("", max_length=64)
    """Modems ignore the packets of networks with another name."""
    callsign: Annotated[str | None, _OPENS_MODEM, _MODEM] = None
    """Send AX.25 frames from this call sign, such as `N0CALL-1`."""
    bit_rate: Annotated[int, _OPENS_MODEM, _MODEM, _TNC] = Field(1200, ge=100, le=1_000_000)
    """The rate at which the TNC sends on the air."""
    tx_delay_ms: Annotated[int, _OPENS_MODEM, _MODEM, _TNC] = Field(
        300, ge=10, le=2550, multiple_of=10
    )
    """The TNC keys its radio this long before a packet."""
    tx_tail_ms: Annotated[int, _OPENS_MODEM, _MODEM, _TNC] = Field(
        50, ge=0, le=2550, multiple_of=10
    )
    """The TNC keys its radio this long after a packet."""
    lora: Annotated[LoRaSettings, _OPENS_MODEM, _MODEM] = Field(default_factory=LoRaSettings)
    guard_ms: Annotated[int | None, _LAYS_OUT_SLOTS, _MODEM] = Field(None, ge=1, le=MAX_GUARD_MS)
    """The gap between modems' packets. Unset, it follows the measured jitter."""
    beacon_slots: Annotated[int | None, _LAYS_OUT_SLOTS, _MODEM] = Field(
        None, ge=2, le=MAX_BEACON_SLOTS
    )
    """One beacon acknowledges this many slots. More carry more, and fewer answer sooner."""
    duty_cycle: Annotated[float | None, _OPENS_MODEM, _MODEM] = Field(None, ge=1e-4, lt=1)
    """A modem transmits for at most this share of any hour."""
    ledger: Annotated[str | None, _LISTENS, _MODEM, _LIMITED] = Field(None, min_length=1)
    """This file keeps the last hour's transmissions."""

    @property
    def uses_iq(self) -> bool:
        return self.modem is None and self.driver.strip().lower() == "iq"

    @property
    def is_tnc(self) -> bool:
        """A TNC cannot be asked what it is, and some take a question as a change of mode."""
        return self.callsign is not None and self.lora.frequency_mhz is None

    @field_validator("callsign")
    @classmethod
    def _check_callsign(cls, value: str | None) -> str | None:
        if value is None:
            return None
        if not (value.isascii() and _CALLSIGN.fullmatch(value := value.strip().upper())):
            raise ValueError("must be up to 6 letters and digits, and may end in -0 to -15")
        return value

    @model_validator(mode="after")
    def _check_room_for_header(self) -> Self:
        if self.interleave and self.frame_bytes > (most := MAX_FRAME_BYTES - LANE_HEADER_BYTES):
            raise ValueError(f"with interleave, frame_bytes can be at most {most}")
        return self
