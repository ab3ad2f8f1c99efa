"""A clock for timeouts that stands still while the process is suspended, as by Ctrl-Z."""

import time

_LONGEST_STEP_S = 1.0


class AwakeClock:
    """Call it several times a second. A longer gap between two calls counts as one second."""

    def __init__(self) -> None:
        self._read_at = time.monotonic()
        self._seconds = 0.0

    def __call__(self) -> float:
        now = time.monotonic()
        self._seconds += min(now - self._read_at, _LONGEST_STEP_S)
        self._read_at = now
        return self._seconds
