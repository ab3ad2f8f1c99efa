"""Real frames: the link layer, its ports (socket, TUN and TNC), and the socket's client."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from node_agent.application.client import Client, Frame, Notice, QueueFullError, connect
    from node_agent.application.messages import Fate

__all__ = ["Client", "Fate", "Frame", "Notice", "QueueFullError", "connect"]


def __getattr__(name: str) -> object:
    # Every command reads this package's settings, and must not pay for ZeroMQ.
    if name in __all__:
        return getattr(importlib.import_module("node_agent.application.client"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
