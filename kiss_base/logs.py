"""Logs go to standard error: readable on a terminal or in a notebook, and else JSON lines."""

import sys
import time
from collections import Counter
from contextlib import suppress

import structlog

from kiss_base.notebook import in_notebook
from kiss_base.wording import harmless

_QUIET_S = 10.0

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()


class _StandardError:
    def write(self, line: str) -> None:
        # A full disk or a closed terminal must not stop a daemon. The stream is looked up at each
        # line, as a progress display swaps it to keep lines above itself.
        with suppress(OSError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = write


def _defuse(_: object, __: str, event: structlog.typing.EventDict) -> structlog.typing.EventDict:
    """A user's text must not steer the terminal. JSON escapes it anyway."""
    return {key: harmless(text) if isinstance(text, str) else text for key, text in event.items()}


def configure_logs(level: str = "info", *, for_notebook: bool = False) -> None:
    """`for_notebook` is for a process that a notebook has started, and which cannot tell."""
    on_terminal = sys.stderr.isatty() or for_notebook or in_notebook()
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if on_terminal else "iso", not on_terminal),
            *([_defuse] if on_terminal else []),
            structlog.dev.ConsoleRenderer() if on_terminal else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _StandardError(),
    )


def ensure_logs() -> None:
    """For the Python API. Left unconfigured, structlog would write to standard output."""
    if not structlog.is_configured():
        configure_logs()


class DropCounter:
    """Counts dropped messages by kind, and logs each kind at most once in ten seconds."""

    def __init__(self, event: str = "message dropped") -> None:
        self._event = event
        self.counts: Counter[str] = Counter()
        self._quiet_until: dict[str, float] = {}

    def add(self, kind: str, now: float | None = None, **details: object) -> None:
        """A state machine passes the time that it was given."""
        now = time.monotonic() if now is None else now
        self.counts[kind] += 1
        if now >= self._quiet_until.get(kind, now):
            self._quiet_until[kind] = now + _QUIET_S
            # A waiting node repeats itself by design.
            write = log.debug if kind == "repeated" else log.warning
            write(self._event, kind=kind, total=self.counts[kind], **details)
