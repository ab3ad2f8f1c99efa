"""Node positions from a user's table."""

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from channel_emulator.media.settings import FARTHEST_M
from channel_emulator.settings import MAX_NODES
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.table import (
    HEADER_WITHIN_LINES,
    RowReader,
    column_name,
    misnamed,
    plain_id,
    possible_headers,
    table_text,
    unzipped,
)
from slot_protocol import NODE_ID_RULE, is_node_id

_METRES = "(in)?(m|metres?|meters?)"
_COLUMNS = {
    name: re.compile(pattern)
    for name, pattern in {
        "node": "nodes?|nodeid|id",
        "x": f"((pos|position)?x(pos|position|coord|coordinate)?|east|easting)({_METRES})?",
        "y": f"((pos|position)?y(pos|position|coord|coordinate)?|north|northing)({_METRES})?",
        "height": f"((pos|position)?z|height|alt|altitude|elevation)({_METRES})?",
        "note": "|notes?|comments?|description",
    }.items()
}
_WANTED: Sequence[str] = ("node", "x", "y")
_LONGEST_NUMBER = 40
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?=[.,]?\d)"
    r"(?P<whole>[1-9]\d{0,2}(?P<group>[ ',.\u00a0\u2019\u202f])\d{3}(?:(?P=group)\d{3})*|\d*)"
    r"(?:(?P<mark>(?!(?P=group))[.,])(?P<fraction>\d*))?(?P<power>[eE][-+]?\d{1,3})?[ \u00a0]?m?",
    re.ASCII,
)


class _Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    places: dict[str, int]  # of node, x and y


def read_positions(path: Path) -> list[dict[str, Any]]:
    """Each row's `node`, `x` and `y`. Without a column for the node, the rows count from 0."""
    with unzipped(path) as file:
        text = table_text(file, path)
    header = _find_header(text, path)
    reader = RowReader(text, header.line, header.delimiter, header.width)
    rows: dict[str, tuple[int, dict[str, str]]] = {}  # by node: its line, and its x and y
    try:
        for row in reader:
            cells = {name: row[at] for name, at in header.places.items()}
            node = plain_id(cells.pop("node", str(len(rows))))
            if not is_node_id(node):
                raise ValueError(f"node {node[:70]!r} is not an id, which is {NODE_ID_RULE}")
            if node in rows:
                raise ValueError(f"node {node} already has a position, in line {rows[node][0]}")
            if len(rows) == MAX_NODES:
                raise ValueError(f"more than the limit of {MAX_NODES:,} nodes")
            rows[node] = reader.line, cells
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line}: {error}") from None
    if not rows:
        raise InputError(f"{path} has a header and no positions")

    numbers = [cell for _, cells in rows.values() for cell in cells.values()]
    marks = _decimal_marks(numbers, header.delimiter)
    return [
        {"node": node}
        | {axis: _metres(cell, marks, f"{path}, line {line}: {axis}") for axis, cell in own.items()}
        for node, (line, own) in rows.items()
    ]


def _find_header(text: str, path: Path) -> _Header:
    for line, readings in possible_headers(text):
        for delimiter, cells in readings.items():
            kinds = list(map(_kind, cells))
            if "x" not in kinds or "y" not in kinds:
                continue
            places = {name: kinds.index(name) for name in _WANTED if name in kinds}
            for name in places:
                if kinds.count(name) > 1:
                    raise InputError(f"{path}, line {line}: two columns give the {name}; keep one")
            if "node" not in places and None in kinds:
                unknown = cells[kinds.index(None)].strip()[:40]
                raise InputError(f"{path}, line {line}: {misnamed(unknown, 'node')}")
            if "height" in kinds:
                log.warning("heights are ignored, as the channel's model is flat", file=str(path))
            return _Header(line, delimiter, len(cells), places)
    raise InputError(
        f"{path} has no header with columns named x and y in its first {HEADER_WITHIN_LINES} "
        "lines; begin it with node,x,y, and give metres from the access point, not degrees or "
        "another unit"
    )


def _kind(cell: str) -> str | None:
    name = column_name(cell)
    return next((kind for kind, names in _COLUMNS.items() if names.fullmatch(name)), None)


def _match(cell: str) -> re.Match[str] | None:
    text = cell.strip().replace("\u2212", "-")
    return _NUMBER.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None


def _is_ambiguous(number: re.Match[str]) -> bool:
    """As in 1.200, which is either about a metre or over a kilometre."""
    group = number["group"]
    return group in (".", ",") and number["whole"].count(group) == 1 and not number["mark"]


def _decimal_marks(cells: Sequence[str], delimiter: str) -> set[str]:
    """Those that the file shows beyond doubt. Commas between cells suggest a point."""
    marks = {number["mark"] for number in map(_match, cells) if number and number["mark"]}
    return marks or ({"."} if delimiter == "," else set())


def _metres(cell: str, decimal_marks: Collection[str], place: str) -> float:
    shown = f"{place} {cell.strip()[:_LONGEST_NUMBER]!r}"
    if number := _match(cell):
        whole, fraction = number["whole"], number["fraction"] or ""
        if _is_ambiguous(number) and not number["power"] and len(decimal_marks) != 1:
            raise InputError(
                f"{shown} may have a decimal mark or a thousands mark; write it with no "
                "thousands mark, and not with three decimals"
            )
        if _is_ambiguous(number) and (number["power"] or number["group"] in decimal_marks):
            whole, fraction = whole.split(number["group"])
        digits = re.sub(r"\D", "", whole)
        metres = float(f"{number['sign']}{digits}.{fraction}{number['power'] or ''}")
        if abs(metres) <= FARTHEST_M:
            return metres
    raise InputError(f"{shown} is not a number of metres within ±{FARTHEST_M:,.0f}")
