"""A graph's operators as statements of C.

A value that is used once is written where it is used, so `where` computes only the side that it
takes. Arithmetic on whole numbers stays in integers, which a core with no FPU is far quicker at.
"""

import textwrap
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_agent.exported.arithmetic import BOOL, FLOAT, Graph, Operation
from node_agent.exported.slot import Variable

_TYPES = _BOOL, _WHOLE, _REAL = "bool", "int32_t", "float"  # each holds those before it
_STATEMENTS = ("Store", "If", "EndIf", "Return")
_COMPARISONS = {"Less": "<", "LessOrEqual": "<=", "Greater": ">", "GreaterOrEqual": ">="}
_COMPARISONS |= {"Equal": "=="}
_LOGIC = {"And": "({} && {})", "Or": "({} || {})", "Not": "(!{})"}
_EXACT = {"Add": "({} + {})", "Sub": "({} - {})", "Mul": "({} * {})", "Neg": "(-{})"}
_INEXACT = {"Div": "({} / {})", "Exp": "kiss_exp({})", "Log": "kiss_log({})"}


class Expression(NamedTuple):
    type: str
    size: int
    at: Callable[[str], str]  # the text of one element; a single number ignores the index
    is_cheap: bool = False  # whether it may be repeated
    number: float | None = None

    def to(self, wanted: str) -> "Expression":
        if self.type == wanted or (self.type, wanted) == (_BOOL, _WHOLE):
            return self
        if self.number is not None:
            return self._replace(type=wanted, at=lambda _: literal(self.number, wanted))
        form = "({} ? 1.0f : 0.0f)" if self.type == _BOOL else f"({wanted}){{}}"
        return Expression(wanted, self.size, lambda i: form.format(self.at(i)))


def named(name: str, kind: str, size: int = 1) -> Expression:
    return Expression(kind, size, lambda i: f"{name}[{i}]" if size > 1 else name, True)


def literal(number: Any, kind: str) -> str:
    """A float gets its suffix, or C would compute in double precision."""
    return f"{np.float32(number)!s}f" if kind == _REAL else str(int(number))


def field_type(variable: Variable) -> str:
    if variable.most is None:
        return _REAL
    return _WHOLE if variable.first < 0 else "uint8_t" if variable.most < 256 else "uint32_t"


def for_each(size: int, statement: str) -> str:
    return f"for (int32_t i = 0; i < {size}; i++) {statement}" if size > 1 else statement


class Body:
    """The statements of one function, and the tables that they read."""

    def __init__(
        self, graph: Graph, variables: Mapping[str, Variable], given: Mapping[str, Expression]
    ) -> None:
        self.lines: list[str] = []
        self.tables: dict[str, str] = {}
        self._graph, self._variables, self._values = graph, variables, dict(given)
        self._depth = 1
        needed = graph.needed_for(node.name for node in graph.nodes if node.kind in _STATEMENTS)
        uses = Counter(name for node in needed for name in node.inputs)
        self.lines += [f"    (void){name};" for name in given if not uses[name]]
        for node in needed:
            inputs = [self._values.get(name) or self._constant(name) for name in node.inputs]
            if node.kind in _STATEMENTS:
                self._statement(node, inputs)
            else:
                value = self._expression(node, inputs)
                self._values[node.name] = self._cheap(value) if uses[node.name] > 1 else value

    def _statement(self, node: Operation, inputs: list[Expression]) -> None:
        if node.kind == "Store":
            variable = self._variables[node.attributes["variable"]]
            value, field = inputs[0], self._field(node, inputs[1:])
            text = value.to(field.type).at("i")
            cast = "" if field.type == _REAL else f"({field_type(variable)})"
            self._write(for_each(field.size, f"{field.at('i')} = {cast}{text};"))
        elif node.kind == "Return":
            self._write(f"return {inputs[0].at('0')};")
        elif node.kind == "If":
            self._write(f"if ({inputs[0].at('0')} != 0) {{")
            self._depth += 1
        else:
            self._depth -= 1
            self._write("}")

    def _field(self, node: Operation, places: list[Expression]) -> Expression:
        name = node.attributes["variable"]
        variable = self._variables[name]
        field = named(f"node->{name}", _WHOLE if variable.most else _REAL, variable.size)
        return _gathered(field, places[0]) if places else field

    def _expression(self, node: Operation, inputs: list[Expression]) -> Expression:
        if node.kind == "Load":  # at once, since a later store may change the field
            field, name = self._field(node, inputs), node.attributes["variable"]
            cast = f"({_WHOLE})" if field.type == _WHOLE else ""
            return self._define(field._replace(at=lambda i: cast + field.at(i)), name)
        first = inputs[0]
        match node.kind:
            case "Cast" if node.attributes["to"] == BOOL:
                return first if first.type == _BOOL else _combined(_BOOL, "({} != 0)", first)
            case "Cast":
                return first if node.attributes["to"] == FLOAT else first.to(_WHOLE)
            case "Gather":
                return _gathered(first, inputs[1])
            case "Slice":
                start, end = (int(each.at("0")) for each in inputs[1:3])
                if end - start == 1:
                    return first._replace(size=1, at=lambda _: first.at(str(start)))
                return first._replace(size=end - start, at=lambda i: first.at(f"{i} + {start}"))
            case "Concat":
                return self._joined(inputs)
            case "ReduceSum":
                kind = _widest(first)
                name = self._define(Expression(kind, 1, lambda _: "0"), "sum").at("0")
                self._write(for_each(first.size, f"{name} += {first.at('i')};"))
                return named(name, kind)
            case "MatMul":
                vector = self._define(inputs[1].to(_REAL)).at("0")
                rows, columns = self._graph.constants[node.inputs[0]].shape
                product = f"kiss_dot(kiss_{node.inputs[0]}[{{}}], &{vector}, {columns})"
                return Expression(_REAL, rows, product.format)
        if max(each.size for each in inputs) > 1:  # a loop must not compute a number again
            inputs = [self._cheap(each) if each.size == 1 else each for each in inputs]
        return _elementwise(node.kind, inputs)

    def _joined(self, parts: list[Expression]) -> Expression:
        kind, name, start = _widest(*parts), f"joined_{len(self.lines)}", 0
        self._write(f"{kind} {name}[{sum(part.size for part in parts)}];")
        for part in parts:
            place = f"i + {start}" if part.size > 1 else start
            self._write(for_each(part.size, f"{name}[{place}] = {part.to(kind).at('i')};"))
            start += part.size
        return Expression(kind, start, f"{name}[{{}}]".format, True)

    def _cheap(self, value: Expression) -> Expression:
        return value if value.is_cheap else self._define(value)

    def _define(self, value: Expression, stem: str = "value") -> Expression:
        name = f"{stem}_{len(self.lines)}"
        if value.size > 1:
            self._write(f"{value.type} {name}[{value.size}];")
            self._write(for_each(value.size, f"{name}[i] = {value.at('i')};"))
        else:
            self._write(f"{value.type} {name} = {value.at('0')};")
        return named(name, value.type, value.size)

    def _constant(self, name: str) -> Expression:
        """A constant with a name keeps its type and its shape, so that a reader can find it."""
        values, is_named = self._graph.constants[name], not name.startswith("constant_")
        is_whole = values.dtype.kind != "f" or not (is_named or values.ndim > 1 or any(values % 1))
        kind = _WHOLE if is_whole else _REAL
        if values.size == 1 and not is_named:
            return Expression(kind, 1, lambda _: literal(values.item(), kind), True, values.item())
        stored = "uint16_t" if values.dtype == np.uint16 else kind
        shape = "".join(f"[{length}]" for length in values.shape)
        self.tables[name] = f"static const {stored} kiss_{name}{shape} = {_braced(values, kind)};"
        flat = f"kiss_{name}" if values.ndim == 1 else f"((const {stored} *)&kiss_{name})"
        return Expression(
            kind, values.size, lambda i: f"{flat}[{i if values.size > 1 else 0}]", True
        )

    def _write(self, statement: str) -> None:
        self.lines.append(wrapped("    " * self._depth + statement))


def wrapped(text: str) -> str:
    lines = []
    for line in text.splitlines():
        margin = " " * (len(line) - len(line.lstrip()) + 4)
        lines += textwrap.wrap(line, 100, subsequent_indent=margin, break_on_hyphens=False)
    return "\n".join(lines)


def _elementwise(kind: str, inputs: list[Expression]) -> Expression:
    if kind in _LOGIC:
        return _combined(_BOOL, _LOGIC[kind], *inputs)
    if kind == "Where":
        common = _widest(*inputs[1:])
        return _combined(common, "({} ? {} : {})", inputs[0], *(x.to(common) for x in inputs[1:]))
    common = _REAL if kind in _INEXACT else _widest(*inputs)
    if kind == "Mul" and _BOOL in (inputs[0].type, inputs[1].type):
        flag, other = sorted(inputs, key=lambda each: each.type != _BOOL)
        return _combined(other.type, "({} ? {} : 0)", flag, other)
    if kind == "Div" and inputs[1].number:  # dividing is slow
        inverse = literal(1 / inputs[1].number, _REAL)
        return _combined(_REAL, f"({{}} * {inverse})", inputs[0].to(_REAL))
    inputs = [each.to(common) for each in inputs]
    if kind in _COMPARISONS:
        return _combined(_BOOL, f"({{}} {_COMPARISONS[kind]} {{}})", *inputs)
    if kind in ("Min", "Max") and len(inputs) == 2:
        function = f"kiss_{kind.lower()}{'' if common == _REAL else '_whole'}"
        return _combined(common, function + "({}, {})", *inputs)
    if (kind, common) == ("Mod", _WHOLE):
        return _combined(common, "({} % {})", *inputs)
    if kind not in _EXACT | _INEXACT:
        raise NotImplementedError(f"the operator {kind} has no counterpart in C")
    return _combined(common, (_EXACT | _INEXACT)[kind], *inputs)


def _combined(kind: str, form: str, *inputs: Expression) -> Expression:
    size = max(each.size for each in inputs)
    return Expression(kind, size, lambda i: form.format(*(each.at(i) for each in inputs)))


def _gathered(values: Expression, places: Expression) -> Expression:
    is_cheap = values.is_cheap and places.is_cheap
    return Expression(values.type, places.size, lambda i: values.at(places.at(i)), is_cheap)


def _widest(*values: Expression) -> str:
    return max(_WHOLE, *(each.type for each in values), key=_TYPES.index)


def _braced(values: NDArray[Any], kind: str, margin: str = "") -> str:
    if values.ndim == 1:
        return "{" + ", ".join(literal(each, kind) for each in values) + "}"
    rows = (f"{margin}    {_braced(row, kind, margin + '    ')},\n" for row in values)
    return "{\n" + "".join(rows) + margin + "}"
