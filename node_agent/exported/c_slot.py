"""A slot whose graph is meant for C, where the memory changes in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from node_agent.exported.arithmetic import Graph, Tensor
from node_agent.exported.slot import Slot
from node_agent.mac.sensing import Sensing

RANDOM_VALUES = 1 << 16
_SPREAD = 40503 - RANDOM_VALUES  # this factor spreads any run of values over the whole range


class CSlot(Slot):
    def __init__(self, sensing: Sensing) -> None:
        graph = Graph()
        super().__init__(graph, Tensor(graph, "result"), sensing)
        self.had_frame = Tensor(graph, "had_frame", is_bool=True)
        self.has_frame = Tensor(graph, "has_frame", is_bool=True)
        self.macros: dict[str, int] = {}  # for the reader of the header
        self._bits: Tensor | None = None

    def table(self, name: str, values: NDArray[Any]) -> Tensor:
        """A constant that keeps its type. `take` counts its cells row by row."""
        return Tensor(self.graph, self.graph.constant(values, name))

    def bits(self) -> Tensor:
        """A whole number under RANDOM_VALUES. A slot's further draws come from its first."""
        if self._bits is None:
            self._bits = Tensor(self.graph, "random_bits")
        else:
            self._bits = (self._bits * _SPREAD % RANDOM_VALUES + RANDOM_VALUES) % RANDOM_VALUES
        return self._bits

    def uniform(self, name: str) -> Tensor:
        return (2 * self.bits() + 1) / (2 * RANDOM_VALUES)  # so a chance is rounded, not raised

    def recall_at(self, places: Tensor | None, name: str) -> Tensor:
        return Tensor(self.graph, self.graph.op("Load", *_indices(places), variable=name))

    def _store(self, places: Tensor | None, name: str, value: Tensor) -> None:
        self.graph.op("Store", value.name, *_indices(places), variable=name)

    @contextmanager
    def when(self, condition: Tensor) -> Iterator[None]:
        self.graph.op("If", condition.name)
        yield
        self.graph.op("EndIf")


def _indices(places: Tensor | None) -> list[str]:
    return [] if places is None else [places.as_indices()]
