"""Keeping slow work out of a daemon's loop."""

import gc
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

_LONGEST_WAIT_FOR_THE_GIL_S = 0.0002


def avoid_pauses() -> None:
    """Call once all is loaded, before keeping real-time slots."""
    gc.freeze()  # a full collection would walk every imported object
    sys.setswitchinterval(_LONGEST_WAIT_FOR_THE_GIL_S)


class Background:
    """One job at a time, on a thread that is started for the first."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._job: Future[None] | None = None

    def is_free(self) -> bool:
        """Raises, once, whatever the last job raised."""
        if self._job is not None and self._job.done():
            self.wait()
        return self._job is None

    def start(self, job: Callable[[], None]) -> None:
        self.wait()
        self._job = self._pool.submit(job)

    def wait(self) -> None:
        job, self._job = self._job, None
        if job is not None:
            job.result()
