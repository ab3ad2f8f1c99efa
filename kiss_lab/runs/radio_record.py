"""What a run through GNU Radio knows beyond its trace."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import read_bytes, write_atomically
from slot_protocol.messages import MAX_LANES

RADIO_NAME = "radio.json"
FORMAT_VERSION = 1
_MAX_BYTES = 2**16


class RadioRecord(BaseModel):
    format: int = FORMAT_VERSION
    snr_db: float
    real_time: bool
    sample_rate: float
    latency_ms: float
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
        return ["through GNU Radio", f"SNR {self.snr_db:g} dB", clock, *lanes]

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
