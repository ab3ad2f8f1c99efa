"""One call of a stateful file, as its rules see it: feedback, memory and random numbers."""

import math

from onnx import TensorProto

from node_agent.exported.arithmetic import Graph, Tensor, concat, erf, where
from slot_protocol import Result


class Slot:
    """`state` and `noise` are handed out in parts, in the order in which the rules ask for them."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.state_parts: dict[str, int] = {}  # each part's size
        self.noise_parts: dict[str, int] = {}
        self._kept: dict[str, Tensor] = {}

        result = self._whole_number("result")
        self.idle, self.success = result == Result.IDLE, result == Result.SUCCESS
        self.collision = result == Result.COLLISION
        self.ack, self.no_ack = result == Result.ACK, result == Result.NO_ACK
        self.sent, self.collided = self.ack | self.no_ack, self.collision | self.no_ack
        self.missed = ~(self.sent | self.idle | self.success | self.collision)
        self.has_frame = self._whole_number("buffer") > 0

        self.started = self.recall("started")
        self.had_frame = self.recall("had_frame")
        self.keep(started=self.constant(1), had_frame=self.has_frame)

    def constant(self, value: float) -> Tensor:
        return Tensor(self.graph, self.graph.floats([value]))

    def recall(self, name: str, *, first: float = 0, size: int = 1) -> Tensor:
        """What the last call kept under this name, or `first` in a state of zeros."""
        saved = self._next_part("state", self.state_parts, name, size)
        return where(self.started, saved, first) if first else saved

    def keep(self, **values: Tensor) -> None:
        self._kept |= values

    def next_state(self) -> Tensor:
        return concat(*(self._kept[name] for name in self.state_parts))

    def normal(self, name: str, size: int) -> Tensor:
        return self._next_part("noise", self.noise_parts, name, size)

    def uniform(self, name: str) -> Tensor:
        """A number from [0, 1). In float32, the normal distribution function can reach 1."""
        return (1 + erf(self.normal(name, 1) / math.sqrt(2))) * (0.5 - 2**-24)

    def _next_part(self, source: str, parts: dict[str, int], name: str, size: int) -> Tensor:
        start, parts[name] = sum(parts.values()), size
        return Tensor(self.graph, source).part(start, start + size)

    def _whole_number(self, name: str) -> Tensor:
        return Tensor(self.graph, self.graph.op("Cast", name, to=TensorProto.FLOAT))
