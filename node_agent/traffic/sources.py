"""The interface of a frame source, and the synthetic ones."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.traffic.arrivals_file import arrivals_of
from node_agent.traffic.settings import TrafficSettings
from node_agent.types import State

# Where a saved state keeps real frames, which no synthetic source could take over.
APPLICATION_FRAMES = "application_frames"


class Traffic(ABC):
    """The layer above the MAC. Synthetic frames have a payload of no bytes."""

    most_waiting: int | None = None
    """How many frames the MAC may keep waiting, in place of `mac.queue`."""

    @abstractmethod
    def arrivals(self, room: int) -> int:
        """How many frames arrive in this slot. Those past `room` in the queue are lost."""

    def next_payload(self) -> bytes:
        """Called once for each arrival that the queue takes."""
        return b""

    def finished(self, payload: bytes, acknowledged: bool) -> None:  # noqa: B027 - optional hook
        """A frame left the queue: acknowledged, or dropped at the retry limit."""

    def heard(self, payload: bytes) -> None:  # noqa: B027 - optional hook
        """Another node's frame, with a payload, was received."""

    def sender_of(self, payload: bytes) -> str | None:
        """A name for the sender of another node's frame, if this layer can read one in it."""
        return None

    def save(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """Take over the state that `save` returned."""
        if state.get(APPLICATION_FRAMES):
            raise InputError("it holds frames from an application; start the agent with --app")


class Saturated(Traffic):
    def arrivals(self, room: int) -> int:
        return room


class LognormalPoisson(Traffic):
    """Poisson(exp(y)) frames a slot, where y is a stationary Gaussian AR(1) process."""

    def __init__(self, rate: float, sigma: float, correlation: float, rng: np.random.Generator):
        self._rng = rng
        # E[exp(y)] is exp(mean + sigma^2 / 2), so this median keeps the mean at `rate`.
        self._median = rate * math.exp(-(sigma**2) / 2)
        self._correlation = correlation
        self._innovation = sigma * math.sqrt(1 - correlation**2)
        self._level = sigma * rng.standard_normal()

    def arrivals(self, room: int) -> int:
        noise = self._rng.standard_normal()
        self._level = self._correlation * self._level + self._innovation * noise
        return int(self._rng.poisson(self._median * math.exp(self._level)))

    def save(self) -> State:
        return {"level": self._level}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._level = float(state.get("level", self._level))


class RecordedArrivals(Traffic):
    """Frames by slot, counted from the node's first. With a `period`, over and over."""

    def __init__(self, frames: Mapping[int, int], period: int | None) -> None:
        self._frames = frames
        self._period = period
        self._slot = 0

    def arrivals(self, room: int) -> int:
        slot = self._slot % self._period if self._period else self._slot
        self._slot += 1
        return self._frames.get(slot, 0)

    def save(self) -> State:
        return {"slot": self._slot}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._slot = int(state.get("slot", self._slot))


def make_traffic(settings: TrafficSettings, rng: np.random.Generator, node_id: str) -> Traffic:
    if settings.kind == "csv" and settings.file is not None:
        own = arrivals_of(settings).of(node_id)
        if not own:
            log.warning("no arrivals for this node", node=node_id, file=settings.file)
        return RecordedArrivals(own, settings.period)
    if not settings.is_random:
        return Saturated()
    if settings.rate is None:
        raise InputError(
            f"{settings.kind} traffic is a load shared by the network, whose size a node does not "
            "know; give this node's frames a slot with --set traffic.rate=RATE"
        )
    return LognormalPoisson(settings.rate, settings.sigma, settings.correlation, rng)
