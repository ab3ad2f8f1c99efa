"""A user's table of arrivals, as a script writes it or a spreadsheet saves it."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from kiss_base.errors import InputError
from kiss_base.files import read_bytes, read_text
from slot_protocol import NODE_ID_RULE, is_node_id

MAX_BYTES = 20_000_000
MAX_LINES = 1_000_000
MAX_SLOT = 1_000_000_000
MAX_FRAMES = 1_000_000

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 20
_LONGEST_NUMBER = 40
_COLUMNS = {
    "slot": "slot",
    "slots": "slot",
    "node": "node",
    "nodes": "node",
    "nodeid": "node",
    "frame": "frames",
    "frames": "frames",
    "count": "frames",
}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMMENT = re.compile(r"#(\s|$)")  # a spreadsheet's #N/A is not one
_NUMBER_WITH_POINT = re.compile(r"([0-9]+)[.,]0+")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.\u00a0\u2019\u202f])[0-9]{3}(\1[0-9]{3})*")
_DECIMAL = re.compile(r"\+?[0-9]+([.,][0-9]*)?([eE]\+?[0-9]{1,2})?")


class Arrivals(NamedTuple):
    # Each row's slot and then its frames, packed. The key is None if the file has no node column.
    by_node: Mapping[str | None, Sequence[int]]
    last_slot: int

    def of(self, node_id: str) -> dict[int, int]:
        """The frames that arrive at one node, by slot."""
        rows = self.by_node.get(_node_id(node_id)) or self.by_node.get(None, ())
        by_slot: dict[int, int] = {}
        for slot, frames in zip(rows[::2], rows[1::2], strict=True):
            by_slot[slot] = by_slot.get(slot, 0) + frames
        return by_slot


def read_arrivals(path: Path) -> Arrivals:
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not path.is_file():
        raise InputError(f"{path} is not a regular file, which each node could read for itself")
    return _parse(path, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)  # the nodes of an in-process run all ask for the same file
def _parse(path: Path, version: object) -> Arrivals:
    text = _decode(path)
    if text.count("\n") > MAX_LINES + 1:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} rows")
    above, delimiter, header = _find_header(text, path)
    names = [_column(cell) for cell in header]
    for name in set(names) - {None}:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {above + 1}: two columns give the {name}; keep one")
    slot_at = names.index("slot")
    node_at = names.index("node") if "node" in names else None
    frames_at = names.index("frames") if "frames" in names else None

    by_node: dict[str | None, array[int]] = {}
    reader = csv.reader(
        islice(io.StringIO(text), above + 1, None),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    try:
        for row in _filled(reader, len(header)):
            node = None if node_at is None else _node_id(row[node_at])
            if node not in by_node:
                if node is not None and not is_node_id(node):
                    raise ValueError(f"node {node[:70]!r} is not an id, which is {NODE_ID_RULE}")
                by_node[node] = array("i")
            slot = _whole(row[slot_at], "slot", MAX_SLOT, delimiter)
            frames = (
                1 if frames_at is None else _whole(row[frames_at], "frames", MAX_FRAMES, delimiter)
            )
            by_node[node].extend((slot, frames))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {above + 1 + reader.line_num}: {error}") from None
    if not by_node:
        raise InputError(f"{path} has a header and no arrivals")
    return Arrivals(by_node, max(max(rows[::2]) for rows in by_node.values()))


def _decode(path: Path) -> str:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    if b"\0" in data:
        return read_text(path, MAX_BYTES)
    # The cells that count are ASCII, so a title or a note in any code page does no harm.
    return data.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")


def _column(cell: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[\W_]", "", cell).lower())


def _find_header(text: str, path: Path) -> tuple[int, str, list[str]]:
    """How many lines stand above the header, the delimiter, and the header's cells."""
    for above, line in enumerate(islice(io.StringIO(text), _HEADER_WITHIN_LINES)):
        if _COMMENT.match(line):
            continue
        readings = [
            (delimiter, next(csv.reader([line[:100_000]], delimiter=delimiter), []))
            for delimiter in _DELIMITERS
        ]
        delimiter, cells = max(readings, key=lambda read: sum(map(bool, map(_column, read[1]))))
        if "slot" in map(_column, cells):
            _refuse_misnamed(cells, f"{path}, line {above + 1}")
            return above, delimiter, cells
    raise InputError(
        f"{path} has no header with a column named slot in its first {_HEADER_WITHIN_LINES} "
        "lines; begin it with slot,node,frames"
    )


def _refuse_misnamed(cells: list[str], where: str) -> None:
    """Another column is taken for a note only if it cannot be a missing one by another name."""
    unknown = [cell.strip() for cell in cells if cell.strip() and _column(cell) is None]
    missing = [name for name in ("node", "frames") if name not in map(_column, cells)]
    if unknown and missing:
        raise InputError(
            f"{where}: there is a column {unknown[0][:40]!r} and none named {missing[0]}; rename "
            "it or remove it, or give all of slot, node and frames"
        )


def _filled(rows: Iterator[list[str]], width: int) -> Iterator[list[str]]:
    """Each row that says anything, with a cell for every column."""
    for row in rows:
        if not "".join(row).strip() or _COMMENT.match(row[0]):
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise ValueError(f"{len(row)} cells, where the header has {width}")
        yield row + [""] * (width - len(row))


def _node_id(cell: str) -> str:
    """A spreadsheet may show node 3 as 3.00."""
    number = _NUMBER_WITH_POINT.fullmatch(cell.strip())
    return number[1] if number else cell.strip()


def _whole(cell: str, name: str, most: int, delimiter: str) -> int:
    text = cell.strip()
    if len(text) > _LONGEST_NUMBER:
        text = f"{text[:_LONGEST_NUMBER]}..."
    value: int | Decimal = -1
    if text.isascii() and text.isdigit():
        value = int(text)
    elif grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        # Spreadsheets that write a decimal comma do not also separate cells by commas.
        if mark in ".," and not grouped[2] and not mark == delimiter == ",":
            raise ValueError(
                f"{name} {text!r} may have a decimal mark or a thousands mark; write plain digits"
            )
        value = int(text.replace(mark, ""))
    elif _DECIMAL.fullmatch(text):
        value = Decimal(text.replace(",", "."))
    if not 0 <= value <= most or value != int(value):
        raise ValueError(f"{name} {text!r} is not a whole number from 0 to {most:,}")
    return int(value)
