"""How a method explains a node that is more than a network over features."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_agent.learner.layout import Floats
from slot_protocol import Result


class Finding(NamedTuple):
    """One share, in each of several cases."""

    title: str
    share: str  # what it is the share of, short enough for an axis
    by: str  # what tells the cases apart, likewise
    cases: list[str] | list[int]  # numbers are drawn as a curve, and are not printed
    counts: NDArray[np.float64]  # [case, (slots, the sum of the share over them)]
    remark: str = ""


class Study(ABC):
    @abstractmethod
    def add(
        self, node_id: str, memory: Mapping[str, Floats], has_frame: bool, result: Result
    ) -> None:
        """One slot of a stateful file: its variables as it chose, and what its radio then told."""

    @abstractmethod
    def findings(self) -> list[Finding]: ...
