"""Where things lie in a slot, in samples from the start of its beacon.

    | beacon | guard | turnaround | data | guard | turnaround |

The beacon that starts a slot is also the sub-slot that acknowledges the previous slot's data.
"""

import struct
from dataclasses import dataclass

from kiss_base.errors import InputError
from radio_bridge.iq.modem import burst_samples
from radio_bridge.settings import MAX_GUARD, MIN_GUARD, BridgeSettings
from slot_protocol import MAX_FRAME_BYTES

# Part of each turnaround that no early or late burst reaches.
MIN_QUIET = 128
MAX_TURNAROUND = 2**22

_LOCKSTEP_GUARD = 32
# Room for the filter delay of real converters, on the way out and back.
_REAL_TIME_GUARD = 256
_REAL_TIME_TURNAROUND_MS = 10.0
_FIELDS = struct.Struct(">HHI")
BEACON_SAMPLES = burst_samples(_FIELDS.size)


@dataclass
class Layout:
    """The access point chooses it, and every beacon states it."""

    frame_bytes: int
    guard: int
    turnaround: int

    def __post_init__(self) -> None:
        if not 1 <= self.frame_bytes <= MAX_FRAME_BYTES:
            raise ValueError(f"a slot holds from 1 to {MAX_FRAME_BYTES} bytes")
        if not MIN_GUARD <= self.guard <= MAX_GUARD:
            raise ValueError(f"the guard must be from {MIN_GUARD} to {MAX_GUARD} samples")
        if not self.guard + MIN_QUIET <= self.turnaround <= MAX_TURNAROUND:
            raise ValueError(
                f"the turnaround is {self.turnaround:,} samples; "
                f"it must be from {self.guard + MIN_QUIET:,} to {MAX_TURNAROUND:,}"
            )
        self.beacon_end = BEACON_SAMPLES + self.guard
        self.data_start = self.beacon_end + self.turnaround
        self.data_end = self.data_start + burst_samples(self.frame_bytes) + self.guard
        self.slot = self.data_end + self.turnaround
        self.packed = _FIELDS.pack(self.frame_bytes, self.guard, self.turnaround)

    @classmethod
    def unpack(cls, payload: bytes) -> "Layout | None":
        try:
            return cls(*_FIELDS.unpack(payload))
        except (struct.error, ValueError):
            return None


def choose_layout(settings: BridgeSettings, rate: float, lockstep: bool) -> Layout:
    guard = settings.guard_samples or (_LOCKSTEP_GUARD if lockstep else _REAL_TIME_GUARD)
    turnaround = guard + MIN_QUIET
    if settings.turnaround_ms is not None:
        turnaround = round(settings.turnaround_ms * rate / 1000)
    elif not lockstep:
        turnaround = max(turnaround, round(_REAL_TIME_TURNAROUND_MS * rate / 1000))
    try:
        return Layout(settings.frame_bytes, guard, turnaround)
    except ValueError as error:
        raise InputError(f"bridge.turnaround_ms at {rate:,.0f} samples/s: {error}") from None
