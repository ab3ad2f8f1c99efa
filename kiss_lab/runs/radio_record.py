"""What a run through radios knows beyond its trace."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import read_bytes, write_atomically
from slot_protocol.messages import MAX_LANES

RADIO_NAME = "radio.json"
FORMAT_VERSION = 1
_MAX_BYTES = 2**16
_WAYS = {None: "GNU Radio", "direwolf": "Direwolf", "lora": "stand-ins for LoRa boards"}


class Pace:
    """When the slots ended, as the launcher saw it."""

    def __init__(self) -> None:
        self._seen: list[tuple[int, float]] = []

    def add(self, now: float, slot: int) -> None:
        self._seen.append((slot, now))

    def slots_per_s(self, second_half: bool = False) -> float | None:
        seen = self._seen[:-1]  # slots end in batches, of which the run's last is cut short
        seen = seen[len(seen) // 2 :] if second_half else seen
        if len(seen) < 2:
            return None
        (first, began), (last, ended) = seen[0], seen[-1]
        return round((last - first) / (ended - began), 3)


class RadioRecord(BaseModel):
    format: int = FORMAT_VERSION
    modem: str | None = None  # None for GNU Radio
    snr_db: float | None
    real_time: bool
    sample_rate: float | None = None
    latency_ms: float | None = None
    frame_bytes: int | None = None
    lanes: int = Field(ge=1, le=MAX_LANES)
    data_share: float  # of the airtime, the part that a slot's longest frame takes
    capacity_bit_s: int  # if every slot delivered such a frame
    # The rest is known once the run has ended.
    slots_per_s: float | None = None
    lost_beacons: int | None = None
    late_bursts: int | None = None
    warnings: list[str] = Field(default_factory=list)

    @property
    def facts(self) -> list[str]:
        clock = "real time" if self.real_time else "lockstep"
        lanes = [f"{self.lanes} lanes"] if self.lanes > 1 else []
        noise = [] if self.snr_db is None else [f"SNR {self.snr_db:g} dB"]
        return [f"through {_WAYS.get(self.modem, self.modem)}", *noise, clock, *lanes]

    def note_pace(self, pace: Pace) -> None:
        self.slots_per_s = pace.slots_per_s()
        # A packet modem's slots follow the jitter, so only the run can tell how long they were.
        if self.frame_bytes and (later := pace.slots_per_s(second_half=True)):
            capacity = 8 * self.frame_bytes * later
            self.data_share = round(self.data_share * capacity / self.capacity_bit_s, 4)
            self.capacity_bit_s = round(capacity)

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        warnings = [*self.warnings, *summary["warnings"]]
        return summary | self.model_dump(exclude={"format"}) | {"warnings": warnings}

    def save(self, folder: Path) -> None:
        path = folder / RADIO_NAME
        with attempting(f"write {path}", RunError):
            write_atomically(path, self.model_dump_json(indent=2).encode() + b"\n")


def read_radio_record(folder: Path) -> RadioRecord | None:
    """None for a run on the emulator's channel."""
    path = folder / RADIO_NAME
    if not path.exists():
        return None
    try:
        record = RadioRecord.model_validate_json(read_bytes(path, _MAX_BYTES))
    except ValidationError:
        raise InputError(f"{path} is damaged: it is not what `kiss radio` wrote") from None
    if record.format > FORMAT_VERSION:
        raise InputError(f"{path} has a format newer than {FORMAT_VERSION}; upgrade kiss-mac")
    return record
