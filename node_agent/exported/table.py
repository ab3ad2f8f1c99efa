"""What every kind of lookup table has in common. See docs/export.md."""

import json
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from kiss_base.section import Section
from node_agent.exported.arithmetic import Tensor
from node_agent.exported.c_slot import RANDOM_VALUES, CSlot
from node_agent.exported.description import for_files
from node_agent.settings import NodeSettings
from node_agent.types import Observation, State, Step

FORMAT = "kiss-table"
FORMAT_VERSION = 1
MAX_BINS = 64
DECIMALS = 5
# With fewer decisions than this, a measured probability is marked and not shown.
ENOUGH_VISITS = 30
# A broader estimate counts as this many visits, so a rare cell is no guess of 0 or 1.
_PRIOR_VISITS = 5
_CERTAIN = RANDOM_VALUES - 1

Probability = Annotated[float, Field(ge=0, le=1, strict=True)]
Bins = Field(min_length=1, max_length=MAX_BINS)
Counts = NDArray[np.int64]  # the last axis is (decisions, transmissions)
Cell = tuple[int, ...]
Cells = Mapping[Cell, Counts]


class Memory(Protocol):
    """What one node keeps, where a table needs more than the latest observation."""

    def transmit_probability(self, observation: Observation) -> float: ...
    def learn(self, step: Step) -> None: ...
    def save(self) -> State: ...
    def restore(self, state: State) -> None: ...


class Table(Section):
    """Transmit probabilities. A bin runs from its start to the next one; the last has no end."""

    description: str = Field("", max_length=2000)

    def start(self, settings: NodeSettings) -> Memory | None:
        return None

    def transmit_probability(self, observation: Observation) -> float:
        """Of a table that has no `Memory`."""
        raise NotImplementedError

    @property
    def parameters(self) -> Sequence[float]:
        """Its method's."""
        return ()

    @abstractmethod
    def decide(self, slot: CSlot, features: Sequence[Tensor]) -> Tensor:
        """Whether to transmit, in C."""

    @classmethod
    def cell(cls, features: Sequence[float]) -> Cell:
        """Where a decision is counted for `distil`."""
        return ()

    @classmethod
    def distil(cls, counts: Cells, rules: NodeSettings, parameters: Sequence[float]) -> Self:
        """From decisions that were counted by their features."""
        raise NotImplementedError

    @property
    def node_rules(self) -> dict[str, Any]:
        """The settings that shape the values by which it is indexed, as a settings layer."""
        rules = self.model_dump(mode="json", include=set(NodeSettings.model_fields))
        return {"formulation": None} | rules  # with none, `mac` chooses it

    @property
    def settings(self) -> NodeSettings:
        return NodeSettings(**self.node_rules)

    def to_json(self) -> str:
        """The file's text, with each row of numbers on one line."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION}
        return _indented(content | for_files(self), "") + "\n"


def bin_of(starts: Sequence[float], count: float) -> int:
    return bisect_right(starts, count) - 1


def rising(starts: list[float], first: int) -> list[float]:
    if starts[0] != first or any(low >= high for low, high in pairwise(starts)):
        raise ValueError(f"must start at {first} and rise")
    return starts


def bin_in_c(slot: CSlot, name: str, starts: NDArray[Any], value: Tensor) -> Tensor:
    return (value >= slot.table(name, starts)).sum() - 1


def thresholds(slot: CSlot, name: str, probabilities: ArrayLike) -> Tensor:
    """Probabilities out of 65,535, for `happens`."""
    return slot.table(name, np.round(np.multiply(probabilities, _CERTAIN)).astype(np.uint16))


def happens(slot: CSlot, threshold: Tensor) -> Tensor:
    return (slot.bits() < threshold) | (threshold == _CERTAIN)


def estimate(counts: Counts, broader: NDArray[np.float64] | float) -> NDArray[np.float64]:
    pooled = (counts[..., 1] + _PRIOR_VISITS * broader) / (counts[..., 0] + _PRIOR_VISITS)
    return np.asarray(pooled, np.float64)


def _indented(value: Any, margin: str) -> str:
    inner = margin + "  "
    if isinstance(value, dict):
        items = [f"{inner}{json.dumps(key)}: {_indented(value[key], inner)}" for key in value]
        return "{\n" + ",\n".join(items) + f"\n{margin}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{margin}]"
    return json.dumps(value)
