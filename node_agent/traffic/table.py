"""Arrivals from a table, as a script writes it, a spreadsheet saves it or Wireshark exports it."""

import csv
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.table import HEADER_WITHIN_LINES, RowReader, plain_id, possible_headers
from node_agent.traffic.columns import Columns, known_names, named_columns, unnamed_columns
from node_agent.traffic.rows import MAX_ROWS, NS_PER_S, Rows, Sender, as_address
from node_agent.traffic.times import TimeError, read_times
from node_agent.traffic.two_addresses import doubts_of_one_column, pair_up
from slot_protocol import NODE_ID_RULE, is_node_id

MAX_SLOT = 1_000_000_000
MAX_FRAMES = 1_000_000

_LONGEST_NUMBER = 40
_SERIAL_DAYS = range(36_526, 54_789)  # the years 2000 to 2049, as spreadsheets count days
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([ ',.\u00a0\u2019\u202f])[0-9]{3}(\1[0-9]{3})*")
_DECIMAL = re.compile(r"\+?[0-9]+([.,][0-9]*)?([eE]\+?[0-9]{1,2})?")
# tshark does not quote the comma in a frame.time of "Jan  2, 2026 03:04:05".
_COMMA_IN_DATE = re.compile(r"\b([A-Z][a-z]{2} +\d\d?),(?= \d{4} \d\d:)")
# What follows the address: an inner packet's source after a comma, or a remark such as "(TA)".
_AFTER_ADDRESS = re.compile(r",.*| \(.*")


def read_table(text: str, path: Path) -> Rows:
    if text.count("\n") > MAX_ROWS + 1:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
    text = _COMMA_IN_DATE.sub(r"\1", text)
    above, delimiter, columns = _find_header(text, path)
    rows = Rows(timed=columns.unit_ns is not None)
    senders, times, lines = [], [], []
    reader = RowReader(
        text,
        above,
        delimiter,
        columns.width,
        ends_in_text=columns.ends_in_info,  # tshark escapes nothing in that column
        advice=" (tshark: -E quote=d)",
    )
    try:
        for row in reader:
            senders.append(_sender(row, columns))
            if columns.unit_ns is None:
                rows.when.append(_whole(row[columns.when], "slot", MAX_SLOT, delimiter))
            else:
                day = "" if columns.date is None else row[columns.date].strip()
                times.append(f"{day} {_unquoted(row[columns.when])}".strip())
                lines.append(reader.line)
            rows.frames.append(
                1
                if columns.frames is None
                else _whole(row[columns.frames], "frames", MAX_FRAMES, delimiter)
            )
        if times and columns.unit_ns:
            rows.when = read_times(times, columns.unit_ns)
    except (ValueError, csv.Error) as error:
        line = lines[error.row] if isinstance(error, TimeError) else reader.line
        raise InputError(f"{path}, line {line}: {error}") from None
    if not senders:
        raise InputError(f"{path} has a header and no arrivals")
    if columns.long_and_short:
        rows.senders, rows.warnings = pair_up(senders)
    elif columns.node is not None or columns.macs or columns.addresses:
        rows.senders, rows.warnings = senders, list(doubts_of_one_column(senders))
    rows.notes += columns.notes
    rows.warnings += _doubts(rows, columns)
    return rows


def _doubts(rows: Rows, columns: Columns) -> Iterator[str]:
    if columns.unknown:
        ignored = ", ".join(columns.unknown)
        yield f"each row counts as one frame, and these columns are ignored: {ignored}"
    if columns.unit_ns == NS_PER_S and all(time // NS_PER_S in _SERIAL_DAYS for time in rows.when):
        yield (
            "the times are read as seconds; if they are a spreadsheet's numbers for dates, "
            "format the column as a date and time, and save it again"
        )
    steps_back = sum(later < earlier for earlier, later in pairwise(rows.when))
    if rows.timed and columns.node is None and steps_back > len(rows.when) / 5:
        yield (
            "the times are not in order; if they are the gaps between packets, export the "
            "seconds since the start of the capture instead"
        )


def _find_header(text: str, path: Path) -> tuple[int, str, Columns]:
    """How many lines stand above the first row, the delimiter, and the columns."""
    lines = possible_headers(text)
    best = [
        (number, *max(readings.items(), key=lambda reading: known_names(reading[1])))
        for number, readings in lines
    ]
    # Slots win over times. A title such as "Date,2026-01-02" has fewer names than the header.
    for timed in (False, True):
        ranked = sorted(best, key=lambda line: -known_names(line[2])) if timed else best
        for number, delimiter, cells in ranked:
            try:
                if columns := named_columns(cells, timed=timed):
                    return number, delimiter, columns
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    for number, readings in lines[:1]:
        for delimiter, cells in readings.items():
            if columns := unnamed_columns(cells):
                return number - 1, delimiter, columns
    raise InputError(
        f"{path} is not a pcap or pcapng file, and has no header with a column named slot or time "
        f"in its first {HEADER_WITHIN_LINES} lines; begin it with slot,node,frames or "
        "time,source, or give tshark -e frame.time_epoch -E header=y"
    )


def _unquoted(cell: str) -> str:
    return cell.strip().strip("'")  # tshark -E quote=s


def _sender(row: list[str], columns: Columns) -> Sender:
    if columns.node is not None:
        return _named(row[columns.node])
    mac, address = (
        next(filter(None, (_address(row[at]) for at in places)), "")
        for places in (columns.macs, columns.addresses)
    )
    return Sender("" if mac == "00:00:00:00:00:00" else mac, address)


@lru_cache(maxsize=65536)
def _named(cell: str) -> Sender:
    node_id = plain_id(cell)
    address = as_address(node_id)
    if not address and not is_node_id(node_id):
        raise ValueError(f"node {node_id[:70]!r} is not an id, which is {NODE_ID_RULE}")
    return Sender(address=address or "", node_id=node_id)


@lru_cache(maxsize=65536)
def _address(cell: str) -> str:
    text = _AFTER_ADDRESS.sub("", _unquoted(cell))
    if text.startswith("#"):
        raise ValueError(f"source {text[:70]!r} is a spreadsheet's error, and not an address")
    return as_address(text) or plain_id(text)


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
