"""Turning Ctrl-C and SIGTERM into a flag that a loop reads between slots."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Stop:
    """`requested` turns true on a signal, or once `check_parent` finds the launcher gone."""

    def __init__(self, parent: int | None = None) -> None:
        self.requested = False
        self._parent = parent

    def request(self, *_: object) -> None:
        self.requested = True

    def check_parent(self) -> None:
        if self._parent is not None and os.getppid() != self._parent:
            self.requested = True


@contextmanager
def stop_on_signals(parent: int | None = None) -> Iterator[Stop]:
    """In any thread but the main one, signals are left to the program that made the thread."""
    stop = Stop(parent)
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    # nohup ignores SIGHUP so that a daemon outlives its terminal.
    under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    previous = {
        number: signal.signal(number, stop.request)
        for number in _SIGNALS
        if not (under_nohup and number is signal.SIGHUP)
    }
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
