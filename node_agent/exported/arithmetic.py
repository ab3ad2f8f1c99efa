"""Arithmetic that writes itself down as ONNX operators, so that a rule reads as it does in Python.

A rule's `Tensor` is a vector of float32 values, and a single number is a vector of one. As in
Python, a comparison counts as 0 or 1 in arithmetic, and any value but 0 is true. `&`, `|` and `~`
stand for `and`, `or` and `not`. c_code.py writes the same operators as C.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from onnx import GraphProto

FLOAT, INT64, BOOL = 1, 7, 9  # ONNX's numbers for these types
Signature = Mapping[str, tuple[int, Sequence[int | str]]]  # each tensor's type and shape


class Operation(NamedTuple):
    kind: str
    inputs: tuple[str, ...]
    name: str
    attributes: dict[str, Any]


class Graph:
    """Each method adds an operator or a constant, and returns the name of its result."""

    def __init__(self) -> None:
        self.nodes: list[Operation] = []
        self.constants: dict[str, NDArray[Any]] = {}

    def op(self, kind: str, *inputs: str, name: str | None = None, **attributes: Any) -> str:
        name = name or f"{kind.lower()}_{len(self.nodes)}"
        self.nodes.append(Operation(kind, inputs, name, attributes))
        return name

    def slice(self, values: str, axis: int, start: int, end: int) -> str:
        return self.op("Slice", values, self.ints(start), self.ints(end), self.ints(axis))

    def reshape(self, values: str, *shape: int) -> str:
        return self.op("Reshape", values, self.ints(*shape))

    def ints(self, *values: int) -> str:
        return self.constant(np.array(values, np.int64))

    def floats(self, values: ArrayLike, name: str | None = None) -> str:
        return self.constant(np.asarray(values, np.float32), name)

    def tensor(self, values: ArrayLike, name: str | None = None) -> "Tensor":
        return Tensor(self, self.floats(np.atleast_1d(values), name))

    def constant(self, values: NDArray[Any], name: str | None = None) -> str:
        name = name or f"constant_{len(self.constants)}"
        self.constants[name] = values
        return name

    def needed_for(self, results: Iterable[str]) -> list[Operation]:
        wanted, needed = set(results), []
        for node in reversed(self.nodes):
            if node.name in wanted:
                wanted.update(node.inputs)
                needed.append(node)
        return needed[::-1]

    def to_onnx(self, title: str, inputs: Signature, outputs: Signature) -> "GraphProto":
        from onnx import helper, numpy_helper  # a node that only runs needs no onnx

        def described(tensors: Signature) -> list[Any]:
            return [helper.make_tensor_value_info(name, *form) for name, form in tensors.items()]

        # A result that nothing reads makes onnxruntime 1.15 to 1.18 overwrite others in silence.
        needed = self.needed_for(outputs)
        nodes = [helper.make_node(kind, given, [n], n, **rest) for kind, given, n, rest in needed]
        read = {name for node in needed for name in node.inputs}
        constants = [numpy_helper.from_array(v, n) for n, v in self.constants.items() if n in read]
        return helper.make_graph(nodes, title, described(inputs), described(outputs), constants)


_Operator = Callable[["Tensor", "Value"], "Tensor"]


def _arithmetic(kind: str, **attributes: int) -> tuple[_Operator, _Operator]:
    """The operator for a tensor on its left, and for one on its right."""
    return (
        lambda left, right: apply(kind, left, right, **attributes),
        lambda right, left: apply(kind, left, right, **attributes),
    )


def _comparison(kind: str) -> _Operator:
    return lambda left, right: Tensor(left.graph, apply(kind, left, right).name, is_bool=True)


class Tensor:
    def __init__(self, graph: Graph, name: str, *, is_bool: bool = False) -> None:
        self.graph, self.name, self.is_bool = graph, name, is_bool

    __add__, __radd__ = _arithmetic("Add")
    __sub__, __rsub__ = _arithmetic("Sub")
    __mul__, __rmul__ = _arithmetic("Mul")
    __truediv__, __rtruediv__ = _arithmetic("Div")
    __mod__, __rmod__ = _arithmetic("Mod", fmod=1)  # as in Python, unless a value is negative
    __pow__, __rpow__ = _arithmetic("Pow")
    __matmul__, __rmatmul__ = _arithmetic("MatMul")  # in C, a constant matrix times a vector
    __lt__, __le__ = _comparison("Less"), _comparison("LessOrEqual")
    __gt__, __ge__ = _comparison("Greater"), _comparison("GreaterOrEqual")
    __eq__ = _comparison("Equal")  # type: ignore[assignment]

    def __neg__(self) -> "Tensor":
        return apply("Neg", self)

    def __and__(self, other: "Tensor") -> "Tensor":
        return self._logic("And", other)

    def __or__(self, other: "Tensor") -> "Tensor":
        return self._logic("Or", other)

    def __invert__(self) -> "Tensor":
        return self._logic("Not")

    def __bool__(self) -> NoReturn:
        raise TypeError("a tensor has no value until the graph runs; use where(), &, | or ~")

    def part(self, start: int, end: int, axis: int = 0) -> "Tensor":
        return Tensor(self.graph, self.graph.slice(self.as_floats(), axis, start, end))

    def reshape(self, *shape: int) -> "Tensor":
        return Tensor(self.graph, self.graph.reshape(self.as_floats(), *shape))

    def permute(self, *axes: int) -> "Tensor":
        return apply("Transpose", self, perm=axes)

    def take(self, *indices: "int | Tensor") -> "Tensor":
        match indices:
            case [Tensor() as computed]:
                places = computed.as_indices()
            case _:
                places = self.graph.constant(np.array(indices, np.int64))
        return Tensor(self.graph, self.graph.op("Gather", self.as_floats(), places))

    def max(self) -> "Tensor":
        return apply("ReduceMax", self)

    def sum(self) -> "Tensor":
        return apply("ReduceSum", self)

    def as_floats(self) -> str:
        return self.graph.op("Cast", self.name, to=FLOAT) if self.is_bool else self.name

    def as_bools(self) -> str:
        return self.name if self.is_bool else self.graph.op("Cast", self.name, to=BOOL)

    def as_indices(self) -> str:
        return self.graph.op("Cast", self.name, to=INT64)

    def _logic(self, kind: str, *others: "Tensor") -> "Tensor":
        name = self.graph.op(kind, *(each.as_bools() for each in (self, *others)))
        return Tensor(self.graph, name, is_bool=True)


Value = Tensor | float


def where(condition: Tensor, then: Value, otherwise: Value) -> Tensor:
    graph = condition.graph
    choices = _floats(graph, then), _floats(graph, otherwise)
    return Tensor(graph, graph.op("Where", condition.as_bools(), *choices))


def minimum(*values: Value) -> Tensor:
    return apply("Min", *values)


def maximum(*values: Value) -> Tensor:
    return apply("Max", *values)


def clip(value: Tensor, lowest: Value, highest: Value) -> Tensor:
    return minimum(maximum(value, lowest), highest)


def exp(value: Tensor) -> Tensor:
    return apply("Exp", value)


def log(value: Tensor) -> Tensor:
    return apply("Log", value)


def erf(value: Tensor) -> Tensor:
    return apply("Erf", value)


def concat(*values: Value) -> Tensor:
    return apply("Concat", *values, axis=0)


def apply(kind: str, *values: Value, **attributes: Any) -> Tensor:
    graph = next(value.graph for value in values if isinstance(value, Tensor))
    return Tensor(graph, graph.op(kind, *(_floats(graph, each) for each in values), **attributes))


def _floats(graph: Graph, value: Value) -> str:
    return value.as_floats() if isinstance(value, Tensor) else graph.floats([value])
