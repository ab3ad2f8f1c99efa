"""A table's column of times, as whole nanoseconds. Floats would move a packet at a slot's edge."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache

from node_agent.traffic.rows import NS_PER_S

_DAY_NS = 86_400 * NS_PER_S
_MOST_SECONDS = 10**11  # since 1970, that is the year 5138
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_USE_EPOCH = "export seconds instead, such as frame.time_epoch"

_NUMBER = re.compile(r"[+-]?([0-9]{1,20}([.,][0-9]{0,30})?|\.[0-9]{1,30})([eE][+-]?[0-9]{1,2})?")
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_STAMP = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:T|,?\s+))?"
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d):(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d{1,30}))?"
    r"(?:\s*(?P<half>[AaPp])[Mm]\b)?\s*"
    r"(?:(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?|(?P<zone>[^\W\d]\D{0,60}))?"
)
_DATES = [
    re.compile(r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)"),
    re.compile(r"(?P<year>\d{4})/(?P<ordinal>\d{3})"),
    re.compile(r"(?P<month>[A-Za-z]{3,9})\.? +(?P<day>\d\d?),? +(?P<year>\d{4})"),
    re.compile(r"(?P<day>\d\d?)[ -](?P<month>[A-Za-z]{3,9})[ -](?P<year>\d{4})"),
    re.compile(r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})"),
    re.compile(r"(?P<first>\d\d?)([-/])(?P<second>\d\d?)\2(?P<year>\d{4})"),
]


class TimeError(ValueError):
    def __init__(self, cells: Sequence[str], row: int, cause: str) -> None:
        super().__init__(f"time {cells[row][:60]!r} {cause}")
        self.row = row


def is_time(cell: str) -> bool:
    """Whether a cell with no header is surely a time. A whole number could be anything."""
    return bool(_STAMP.fullmatch(cell) or ("." in cell and _NUMBER.fullmatch(cell)))


def read_times(cells: Sequence[str], unit_ns: int) -> list[int]:
    """The first cell sets the form of all: numbers of `unit_ns`, times of day, or dates."""
    if _NUMBER.fullmatch(cells[0]):
        return _numbers(cells, unit_ns)
    readings, errors = [], []
    for day_first in (True, False) if re.match(r"\d\d?[-/]\d", cells[0]) else (True,):
        try:
            times = _stamps(cells, day_first)
            readings.append([time - times[0] for time in times])
        except TimeError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.row)
    for row, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            raise TimeError(cells, row, "may have the day or the month first; write YYYY-MM-DD")
    return readings[0]


def _numbers(cells: Sequence[str], unit_ns: int) -> list[int]:
    with_comma = [row for row, cell in enumerate(cells) if "," in cell]
    if with_comma and all(_MAYBE_THOUSANDS.fullmatch(cells[row]) for row in with_comma):
        cause = "may have a decimal mark or a thousands mark; write it with a point or plain digits"
        raise TimeError(cells, with_comma[0], cause)
    times = []
    for row, cell in enumerate(cells):
        if not _NUMBER.fullmatch(cell):
            raise TimeError(cells, row, "is not a number, as the first time is")
        times.append(round(Decimal(cell.replace(",", ".")) * unit_ns))
        if abs(times[-1]) > _MOST_SECONDS * NS_PER_S:
            cause = "is too large for its unit; name the column time_ms, time_us or time_ns"
            raise TimeError(cells, row, cause)
    return times


def _stamps(cells: Sequence[str], day_first: bool) -> list[int]:
    times: list[int] = []
    first = None
    for row, cell in enumerate(cells):
        stamp = _STAMP.fullmatch(cell)
        if stamp is None:
            cause = "is not seconds, a time of day, or a date such as 2026-01-02 03:04:05.678"
            raise TimeError(cells, row, cause)
        first = first or stamp
        if bool(stamp["date"]) != bool(first["date"]):
            raise TimeError(cells, row, f"is not of the same form as the first, {cells[0]!r}")
        if _zone(stamp) != _zone(first):  # names such as CST and IST stand for several offsets
            raise TimeError(cells, row, f"is not in the time zone of the first; {_USE_EPOCH}")
        try:
            time = _time_of_day(stamp)
            if stamp["date"]:
                time += _day(stamp["date"], day_first) * _DAY_NS
        except ValueError:
            raise TimeError(cells, row, f"is not a date or time known here; {_USE_EPOCH}") from None
        if times and not stamp["date"]:
            # Past midnight: of all days, take the one from 12 hours before the last row on.
            earliest = times[-1] - _DAY_NS // 2
            time = earliest + (time - earliest) % _DAY_NS
        times.append(time)
    return times


def _zone(stamp: re.Match[str]) -> str | None:
    """What the time counts from, once an offset in digits is taken off."""
    return "UTC" if stamp["sign"] or stamp["zone"] in ("Z", "GMT") else stamp["zone"]


def _time_of_day(stamp: re.Match[str]) -> int:
    hour = int(stamp["hour"])
    if hour > (12 if stamp["half"] else 23):
        raise ValueError(hour)
    if stamp["half"]:
        hour = hour % 12 + (12 if stamp["half"] in "Pp" else 0)
    minutes = 60 * hour + int(stamp["minute"])
    if stamp["sign"]:
        offset = 60 * int(stamp["hours"]) + int(stamp["minutes"] or 0)
        minutes -= offset if stamp["sign"] == "+" else -offset
    nanoseconds = int((stamp["fraction"] or "").ljust(9, "0")[:9])
    return (60 * minutes + int(stamp["second"])) * NS_PER_S + nanoseconds


@lru_cache(maxsize=64)
def _day(text: str, day_first: bool) -> int:
    found = next(filter(None, (form.fullmatch(text) for form in _DATES)), None)
    if found is None:
        raise ValueError(text)
    parts = found.groupdict()
    year = int(parts["year"])
    if "ordinal" in parts:
        return (date(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)).toordinal()
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if day_first else -1]
    else:
        day, month = parts["day"], parts["month"]
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    return date(year, number, int(day)).toordinal()
