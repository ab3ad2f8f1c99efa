"""Node positions from a user's table."""

import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from channel_emulator.media.degrees import east_and_north, read_angle
from channel_emulator.media.doubts import is_one_spot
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
_DEGREES = "(in)?(deg|degrees?|dd)?(wgs84)?"
_COLUMNS = {
    name: re.compile(pattern)
    for name, pattern in {
        "node": "nodes?|nodeid|id",
        "x": f"((pos|position)?x(pos|position|coord|coordinate)?|east|easting)({_METRES})?",
        "y": f"((pos|position)?y(pos|position|coord|coordinate)?|north|northing)({_METRES})?",
        "latitude": f"(gps)?(lat|latitude){_DEGREES}|y(deg|degrees?)",
        "longitude": f"(gps)?(lon|lng|long|longitude){_DEGREES}|x(deg|degrees?)",
        "height": f"((pos|position)?z|height|alt|altitude|elevation)({_METRES})?",
        "note": "|notes?|comments?|description",
    }.items()
}
_AXES = (("x", "y"), ("latitude", "longitude"))
_ACCESS_POINT = re.compile(r"ap|access[ _-]?point", re.IGNORECASE)
_FINER_THAN_MM = re.compile(r"[.,]\d{4}")
_ADD_ACCESS_POINT = "add a row with the access point's own, which has ap in the column node"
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
    places: dict[str, int]  # of the node, and of one pair of _AXES
    says_metres: bool


class _Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by axis


def read_positions(path: Path) -> list[dict[str, Any]]:
    """Each row's `node`, and its `x` and `y` in metres from the access point.

    Without a column for the node, the rows count from 0. A row `ap` places the access point.
    """
    with unzipped(path) as file:
        text = table_text(file, path)
    header = _find_header(text, path)
    rows = _read_rows(text, header, path)
    places = _from_metres(rows, header, path) if "x" in header.places else _from_degrees(rows, path)
    for node, place in places.items():
        if "ap" in rows and abs(place) > FARTHEST_M:
            raise InputError(
                f"{path}, line {rows[node].line}: node {node} is {abs(place) / 1000:,.0f} km from "
                "the access point"
            )
    return [{"node": node, "x": place.real, "y": place.imag} for node, place in places.items()]


def _read_rows(text: str, header: _Header, path: Path) -> dict[str, _Row]:
    reader = RowReader(text, header.line, header.delimiter, header.width)
    rows: dict[str, _Row] = {}
    try:
        for row in reader:
            cells = {name: row[at] for name, at in header.places.items()}
            node = plain_id(cells.pop("node", str(len(rows))))
            node = "ap" if _ACCESS_POINT.fullmatch(node) else node
            if not is_node_id(node):
                raise ValueError(f"node {node[:70]!r} is not an id, which is {NODE_ID_RULE}")
            if node in rows:
                raise ValueError(f"node {node} already has a position, in line {rows[node].line}")
            rows[node] = _Row(reader.line, cells)
            if len(rows) - ("ap" in rows) > MAX_NODES:
                raise ValueError(f"more than the limit of {MAX_NODES:,} nodes")
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line}: {error}") from None
    if not rows.keys() - {"ap"}:
        raise InputError(f"{path} has a header and no positions of nodes")
    return rows


def _from_metres(rows: dict[str, _Row], header: _Header, path: Path) -> dict[str, complex]:
    numbers = [cell for row in rows.values() for cell in row.cells.values()]
    marks = _decimal_marks(numbers, header.delimiter)
    places = {
        node: complex(*(_metres(own[a], marks, f"{path}, line {line}: {a}") for a in "xy"))
        for node, (line, own) in rows.items()
    }
    if not header.says_metres and _are_degrees(set(places.values()), numbers):
        raise InputError(
            f"{path}: x and y look like degrees, as all rows are less than 1 apart; if they are, "
            f"name the columns lon and lat, and {_ADD_ACCESS_POINT}; if they are metres, name "
            "them x_m and y_m"
        )
    origin = places.pop("ap", 0)
    return {node: place - origin for node, place in places.items()}


def _are_degrees(places: Collection[complex], cells: Sequence[str]) -> bool:
    """A crowd far from the origin, measured to less than a millimetre, is no layout in metres."""
    return (
        len(places) > 1
        and is_one_spot(places)
        and all(2 < abs(place) < abs(180 + 90j) for place in places)
        and any(map(_FINER_THAN_MM.search, cells))
    )


def _from_degrees(rows: dict[str, _Row], path: Path) -> dict[str, complex]:
    angles = {}
    for node, (line, cells) in rows.items():
        try:
            latitude, longitude = (read_angle(cells[axis], axis) for axis in _AXES[1])
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        angles[node] = latitude, longitude
    if (origin := angles.pop("ap", None)) is None:
        raise InputError(
            f"{path} gives latitudes and longitudes; {_ADD_ACCESS_POINT}, or give x and y in "
            "metres from the access point, not degrees"
        )
    places = {node: east_and_north(place, origin) for node, place in angles.items()}
    # To the millimetre, so that the last bits of a sine do not tell two hosts' runs apart.
    return {node: complex(round(at.real, 3), round(at.imag, 3)) for node, at in places.items()}


def _find_header(text: str, path: Path) -> _Header:
    for line, readings in possible_headers(text):
        for delimiter, cells in readings.items():
            kinds = list(map(_kind, cells))
            given = [axes for axes in _AXES if set(axes) <= set(kinds)]
            if not given:
                continue
            places = {name: kinds.index(name) for name in ("node", *given[0]) if name in kinds}
            for name in places:
                if kinds.count(name) > 1:
                    raise InputError(f"{path}, line {line}: two columns give the {name}; keep one")
            if "node" not in places and None in kinds:
                unknown = cells[kinds.index(None)].strip()[:40]
                raise InputError(f"{path}, line {line}: {misnamed(unknown, 'node')}")
            if "height" in kinds:
                log.warning("heights are ignored, as the channel's model is flat", file=str(path))
            if len(given) > 1:
                log.info("x and y are used, and not the latitude and longitude", file=str(path))
            unit = re.search(f"{_METRES}$", column_name(cells[places[given[0][0]]]))
            return _Header(line, delimiter, len(cells), places, unit is not None)
    raise InputError(
        f"{path} has no header with columns named x and y, or lat and lon, in its first "
        f"{HEADER_WITHIN_LINES} lines; begin it with node,x,y, and give metres from the access "
        "point, not another unit"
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
