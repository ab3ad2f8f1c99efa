"""From the times at which packets arrive to the guard that they need."""

import math
from collections import deque
from statistics import median

from radio_bridge.settings import MAX_GUARD_MS

# Until they are measured: enough for a USB serial chip that holds bytes for 16 ms at each end.
FIRST_GUARD_MS = 50
FIRST_LATENCY_S = 0.1
MAX_LATENCY_S = 5.0
# After this long without a look at the line, a packet's time says nothing of its sender.
STALL_S = 0.3

_REMEMBERED = 300
_ENOUGH = 30
_OUTLIERS = 0.01  # at each end; a guard that covered a host's every stall would waste the air
_TIMERS_S = 0.002


class Jitter:
    """The latest delays, each from when a packet should have come to when it did."""

    def __init__(self, outliers: float = _OUTLIERS) -> None:
        self._outliers = outliers
        self._delays: deque[float] = deque(maxlen=_REMEMBERED)

    def __len__(self) -> int:
        return len(self._delays)

    def add(self, delay_s: float) -> None:
        self._delays.append(delay_s)

    @property
    def spread_s(self) -> float:
        usual = self._usual()
        return usual[-1] - usual[0]

    @property
    def median_s(self) -> float:
        return median(self._usual())

    @property
    def guard_ms(self) -> int:
        """Few delays can show that the first guard is too short, but not that it is too long."""
        measured = guard_for(self.spread_s)
        return measured if len(self) >= _ENOUGH else max(measured, FIRST_GUARD_MS)

    @property
    def latency_s(self) -> float:
        least = 0.0 if len(self) >= _ENOUGH else FIRST_LATENCY_S
        return min(max(self._usual()[-1], least), MAX_LATENCY_S)

    def _usual(self) -> list[float]:
        """In order, and less the outliers. Even among few, one stall must not set the guard."""
        count = len(self)
        outliers = math.ceil(self._outliers * count) if count > 2 else 0
        return sorted(self._delays)[outliers : count - outliers] or [0.0]


def guard_for(spread_s: float) -> int:
    """It needs no margin, as a spread includes the receiver's own jitter, which spoils nothing."""
    return min(math.ceil(1000 * (spread_s + _TIMERS_S)), MAX_GUARD_MS)
