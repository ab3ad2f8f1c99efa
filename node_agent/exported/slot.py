"""One slot as a method's arithmetic sees it: feedback, memory and random numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from operator import or_
from typing import NamedTuple

from numpy.typing import ArrayLike

from node_agent.exported.arithmetic import FLOAT, Graph, Tensor, Value, concat, erf, minimum, where
from node_agent.mac.sensing import SOUNDS_IDLE, Sensing
from slot_protocol import Result

LARGEST_COUNT = 2**24  # float32 counts no further


class Variable(NamedTuple):
    first: float
    size: int
    most: int | None  # if set, the values are whole numbers, which stop there


class Slot(ABC):
    had_frame: Tensor
    has_frame: Tensor

    def __init__(self, graph: Graph, result: Tensor, sensing: Sensing) -> None:
        self.graph = graph
        self.variables: dict[str, Variable] = {}
        unheard, never = SOUNDS_IDLE[sensing], self.constant(0) > 0
        self.idle = reduce(or_, [result == each for each in (Result.IDLE, *unheard)])
        self.success = never if Result.SUCCESS in unheard else result == Result.SUCCESS
        self.collision = never if Result.COLLISION in unheard else result == Result.COLLISION
        self.ack, self.no_ack = result == Result.ACK, result == Result.NO_ACK
        self.sent, self.collided = self.ack | self.no_ack, self.collision | self.no_ack
        self.missed = ~(self.sent | self.idle | self.success | self.collision)

    @property
    def kept_waiting(self) -> Tensor:
        return self.had_frame & ~self.sent

    @property
    def retries(self) -> Tensor:
        return self.recall("retries")

    def constant(self, values: ArrayLike, name: str | None = None) -> Tensor:
        return self.graph.tensor(values, name)

    def declare(self, name: str, first: float = 0, size: int = 1, most: int | None = None) -> None:
        """A variable is what its first mention makes it."""
        self.variables.setdefault(name, Variable(first, size, most))

    def recall(
        self, name: str, *, first: float = 0, size: int = 1, most: int | None = None
    ) -> Tensor:
        """What was last kept under this name, or `first` in a new node."""
        self.declare(name, first, size, most)
        return self.recall_at(None, name)

    def keep(self, **values: Value) -> None:
        self.keep_at(None, **values)

    def keep_at(self, places: Tensor | None, /, **values: Value) -> None:
        """Change only these places of each variable."""
        for name, given in values.items():
            value = given if isinstance(given, Tensor) else self.constant(given)
            self.declare(name, most=1 if value.is_bool else None)
            most = self.variables[name].most
            self._store(places, name, minimum(value, most) if most and not value.is_bool else value)

    @abstractmethod
    def recall_at(self, places: Tensor | None, name: str) -> Tensor:
        """Only these places of a variable that has been declared."""

    @abstractmethod
    def when(self, condition: Tensor) -> AbstractContextManager[None]:
        """What a block keeps counts only if the condition holds. Its tensors end with it."""

    @abstractmethod
    def uniform(self, name: str) -> Tensor:
        """A number from [0, 1)."""

    @abstractmethod
    def _store(self, places: Tensor | None, name: str, value: Tensor) -> None: ...


class OnnxSlot(Slot):
    """`state` and `noise` are handed out in parts, in the order in which the rules ask for them."""

    def __init__(self, sensing: Sensing) -> None:
        graph = Graph()
        super().__init__(graph, Tensor(graph, graph.op("Cast", "result", to=FLOAT)), sensing)
        self.state_parts: dict[str, int] = {}  # each part's size
        self.noise_parts: dict[str, int] = {}
        self._values: dict[str, Tensor] = {}
        self._conditions: list[Tensor] = []
        self.has_frame = Tensor(graph, graph.op("Cast", "buffer", to=FLOAT)) > 0
        self.started, self.had_frame = self.recall("started"), self.recall("had_frame") > 0
        self.keep(started=1, had_frame=self.has_frame)

    def recall_at(self, places: Tensor | None, name: str) -> Tensor:
        if name not in self._values:
            first, size, _ = self.variables[name]
            saved = self._next_part("state", self.state_parts, name, size)
            self._values[name] = where(self.started, saved, first) if first else saved
        return self._values[name] if places is None else self._values[name].take(places)

    def _store(self, places: Tensor | None, name: str, value: Tensor) -> None:
        op, before = self.graph.op, self.recall_at(places, name)
        for condition in self._conditions:
            value = where(condition, value, before)
        stored = value.as_floats()
        if self.variables[name].size > 1:
            stored = op("Expand", stored, op("Shape", before.name))
        if places is not None:
            stored = op("ScatterElements", self._values[name].name, places.as_indices(), stored)
        self._values[name] = Tensor(self.graph, stored)

    @contextmanager
    def when(self, condition: Tensor) -> Iterator[None]:
        self._conditions.append(condition)
        yield
        self._conditions.pop()

    def next_state(self) -> Tensor:
        return concat(*(self._values[name] for name in self.state_parts))

    def normal(self, name: str, size: int) -> Tensor:
        return self._next_part("noise", self.noise_parts, name, size)

    def uniform(self, name: str) -> Tensor:
        # In float32, the normal distribution function can reach 1.
        return (1 + erf(self.normal(name, 1) / math.sqrt(2))) * (0.5 - 2**-24)

    def _next_part(self, source: str, parts: dict[str, int], name: str, size: int) -> Tensor:
        if name in parts:
            raise ValueError(f"the draw {name!r} is made twice; give each draw its own name")
        start, parts[name] = sum(parts.values()), size
        return Tensor(self.graph, source).part(start, start + size)
