"""Where things lie in a slot, in samples from the start of its beacon.

    | beacon | guard | turnaround | data | guard | turnaround |

The beacon that starts a slot is also the sub-slot that acknowledges the previous slot's data.

Several such sequences of slots, called lanes, can share the air. Each lane's turnarounds then hold
the beacons and the data of the others. With three lanes:

    | beacon 0 | data 2 | beacon 1 | data 0 | beacon 2 | data 1 | beacon 0 | ...

A lane has equally many of the others in each of its two turnarounds, so their number is odd.
"""

import math
import struct
from dataclasses import dataclass

from kiss_base.errors import InputError
from kiss_base.logs import log
from radio_bridge.iq.modem import FORMATS, NATIVE
from radio_bridge.settings import MAX_GUARD, MIN_GUARD, BridgeSettings
from slot_protocol import MAX_FRAME_BYTES
from slot_protocol.messages import LANE_HEADER_BYTES, MAX_LANES

# Part of each gap between bursts that no early or late burst reaches.
MIN_QUIET = 128
MAX_TURNAROUND = 2**22
REAL_TIME_TURNAROUND_MS = 10.0

_LOCKSTEP_GUARD = 32
# Room for the filter delay of real converters, on the way out and back.
_REAL_TIME_GUARD = 256
_FIELDS = struct.Struct(">HHI")
# The format and the lanes. They are left out where release 0.1.0 can follow the slots.
_LATER_FIELDS = struct.Struct(">BB")
_FIRST_FORMAT = "dqpsk"
LONGEST_BEACON = max(f.burst_samples(_FIELDS.size + _LATER_FIELDS.size) for f in FORMATS.values())


@dataclass
class Layout:
    """The access point chooses it, and every beacon states it."""

    frame_bytes: int
    guard: int
    turnaround: int
    format: str = _FIRST_FORMAT
    lanes: int = 1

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
        if not 1 <= self.lanes <= MAX_LANES:
            raise ValueError(
                f"it takes {self.lanes:,} lanes to fill the turnaround, and the limit is "
                f"{MAX_LANES}; shorten it, or raise bridge.frame_bytes"
            )
        self.burst_format = FORMATS[self.format]
        self.packed = _FIELDS.pack(self.frame_bytes, self.guard, self.turnaround)
        if (self.format, self.lanes) != (_FIRST_FORMAT, 1):
            self.packed += _LATER_FIELDS.pack(self.burst_format.code, self.lanes)
        data = self.burst_format.burst_samples(self.frame_bytes)
        self.beacon_end = self.burst_format.burst_samples(len(self.packed)) + self.guard
        self.data_start = self.beacon_end + self.turnaround
        self.data_end = self.data_start + data + self.guard
        self.slot = self.data_end + self.turnaround
        # From one beacon on the air to the next, whichever lane that has.
        self.pitch, uneven = divmod(self.slot, self.lanes)
        self.data_share = data / self.pitch
        gap = self.turnaround - self.lanes // 2 * self.pitch
        if uneven or self.lanes % 2 == 0 or gap < self.guard + MIN_QUIET:
            raise ValueError(f"{self.lanes} lanes do not fit between one another")

    def number(self, slot_start: int) -> int:
        """Stations that share a clock give a slot the same number."""
        return (slot_start + self.pitch // 2) // self.pitch

    @classmethod
    def unpack(cls, payload: bytes) -> "Layout | None":
        names = {each.code: name for name, each in FORMATS.items()}
        try:
            frame_bytes, guard, turnaround = _FIELDS.unpack_from(payload)
            later = payload[_FIELDS.size :]
            code, lanes = _LATER_FIELDS.unpack(later) if later else (0, 1)
            return cls(frame_bytes, guard, turnaround, names[code], lanes)
        except (struct.error, KeyError, ValueError):
            return None


def choose_layout(settings: BridgeSettings, rate: float, lockstep: bool) -> Layout:
    guard = settings.guard_samples or (_LOCKSTEP_GUARD if lockstep else _REAL_TIME_GUARD)
    turnaround = guard + MIN_QUIET
    if settings.turnaround_ms is not None:
        turnaround = round(settings.turnaround_ms * rate / 1000)
    elif settings.interleave or not lockstep:
        turnaround = max(turnaround, round(REAL_TIME_TURNAROUND_MS * rate / 1000))
    try:
        layout = Layout(settings.frame_bytes, guard, turnaround, settings.format)
        return _interleaved(layout) if settings.interleave else layout
    except ValueError as error:
        raise InputError(f"bridge.turnaround_ms at {rate:,.0f} samples/s: {error}") from None


def warn_if_slow(layout: Layout, lockstep: bool) -> None:
    if layout.format == "coded" and not (NATIVE or lockstep):
        log.warning(
            "the coded format is too slow for real time without its C extension",
            advice="install a C compiler and then kiss-mac again, or set bridge.format=dqpsk",
        )


def _interleaved(single: Layout) -> Layout:
    """The fewest lanes, packed as tightly as can be, whose turnaround is at least as long."""
    burst_samples, guard = single.burst_format.burst_samples, single.guard
    frame_bytes, gap = single.frame_bytes + LANE_HEADER_BYTES, guard + MIN_QUIET
    beacon = burst_samples(_FIELDS.size + _LATER_FIELDS.size)
    pitch = beacon + burst_samples(frame_bytes) + 2 * (guard + gap)
    between = math.ceil((single.turnaround - gap) / pitch)
    if not between:
        return single
    return Layout(frame_bytes, guard, gap + between * pitch, single.format, 2 * between + 1)
