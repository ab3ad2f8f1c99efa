"""The `kiss` command, and the same from Python: plan a run, run it, summarise it."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kiss_lab.runners.in_process import simulate
    from kiss_lab.summary import summarise

__all__ = ["simulate", "summarise"]

_HOME = {"simulate": "kiss_lab.runners.in_process", "summarise": "kiss_lab.summary"}


def __getattr__(name: str) -> object:
    # Every daemon starts through this package, and must not pay for pyarrow.
    if name in _HOME:
        return getattr(importlib.import_module(_HOME[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
