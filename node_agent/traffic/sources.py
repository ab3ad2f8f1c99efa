"""The interface of a frame source, and the synthetic ones."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from node_agent.traffic.arrivals_file import arrivals_of
from node_agent.traffic.settings import SOURCES, TrafficSettings
from node_agent.traffic.users import TrafficContext, TrafficSource
from node_agent.types import State
from slot_protocol import MAX_COUNT

# Where a saved state keeps real frames, which no synthetic source could take over.
APPLICATION_FRAMES = "application_frames"
_T = TypeVar("_T")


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
        """A frame left the queue: acknowledged, or dropped."""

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


class Periodic(Traffic):
    """One frame in each period, from a random start. Lateness does not add up, so none drifts."""

    def __init__(self, period: int, jitter: int, rng: np.random.Generator) -> None:
        self._period, self._jitter, self._rng = period, jitter, rng
        self._late = 0  # the next frame's share of the jitter
        self._wait = int(rng.integers(period))  # slots before it comes

    def arrivals(self, room: int) -> int:
        if self._wait:
            self._wait -= 1
            return 0
        late = int(self._rng.integers(self._jitter + 1))
        self._wait, self._late = self._period - 1 + late - self._late, late
        return 1

    def save(self) -> State:
        return {"wait": self._wait, "late": self._late}

    def restore(self, state: State) -> None:
        super().restore(state)
        # The period and the jitter may have been shortened since.
        self._late = min(int(state.get("late", 0)), self._jitter)
        self._wait = int(state.get("wait", self._wait)) % (self._period + self._jitter)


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


class UsersTraffic(Traffic):
    """Runs a user's source, and says where it went wrong."""

    def __init__(self, context: TrafficContext) -> None:
        self._name = context.settings.kind
        self._source: TrafficSource = self._call(SOURCES.load(self._name, TrafficSource), context)

    def arrivals(self, room: int) -> int:
        count = self._call(self._source.arrivals, room)
        if not (isinstance(count, int | np.integer | np.bool_) and 0 <= count <= MAX_COUNT):
            raise RunError(
                f"traffic {self._name}: arrivals() must return a whole number from 0 to "
                f"{MAX_COUNT:,}, and gave {repr(count)[:200]}"
            )
        return int(count)

    def save(self) -> State:
        return {"own": self._call(self._source.save)}

    def restore(self, state: State) -> None:
        super().restore(state)
        if "own" in state:
            self._call(self._source.restore, state["own"], fault=InputError)

    def _call(
        self, method: Callable[..., _T], *arguments: object, fault: type[Exception] = RunError
    ) -> _T:
        try:
            return method(*arguments)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise fault(f"traffic {self._name}: {describe_exception(error)}") from error


def make_traffic(
    settings: TrafficSettings,
    rng: np.random.Generator,
    node_id: str,
    options: Mapping[str, Any] | None = None,
) -> Traffic:
    if settings.is_users:
        return UsersTraffic(
            TrafficContext(settings, {} if options is None else options, rng, node_id)
        )
    if settings.kind == "csv" and settings.file is not None:
        own = arrivals_of(settings).of(node_id)
        if not own:
            log.warning("no arrivals for this node", node=node_id, file=settings.file)
        return RecordedArrivals(own, settings.period)
    if settings.kind == "periodic" and settings.period is not None:
        return Periodic(settings.period, settings.jitter, rng)
    if not settings.is_random:
        return Saturated()
    if settings.rate is None:
        raise InputError(
            f"{settings.kind} traffic is a load shared by the network, whose size a node does not "
            "know; give this node's frames a slot with --set traffic.rate=RATE"
        )
    return LognormalPoisson(settings.rate, settings.sigma, settings.correlation, rng)
