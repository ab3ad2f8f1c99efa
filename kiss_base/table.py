"""The rows of a user's table, as a script writes it or a spreadsheet saves it."""

import csv
import gzip
import io
import re
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.files import decode_text

MAX_BYTES = 20_000_000
HEADER_WITHIN_LINES = 20

_DELIMITERS = ",;\t|"
_LONGEST_LINE = 100_000
_GZIP_MARK = b"\x1f\x8b"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ZSTD_LZ4_XZ_MARKS = (b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"\xfd7zXZ")
_COMMENT = re.compile(r"#(\s|$)")  # a spreadsheet's #N/A is not one
_NUMBER_WITH_POINT = re.compile(r"([0-9]+)[.,]0+")


@contextmanager
def unzipped(path: Path) -> Iterator[io.BufferedIOBase]:
    """The file's content, whether or not it is compressed with gzip."""
    try:
        with path.open("rb") as stored:
            zipped = stored.peek(2).startswith(_GZIP_MARK)
            yield gzip.GzipFile(fileobj=stored) if zipped else stored
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None


def table_text(file: io.BufferedIOBase, path: Path, if_binary: str = "") -> str:
    """`if_binary` ends the error for a file that is not text."""
    data = file.read(MAX_BYTES + 1)
    if data.startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    if data.startswith(_ZSTD_LZ4_XZ_MARKS):
        raise InputError(f"{path} is compressed, and not with gzip; unpack it first")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a table")
    if b"\0" in data:
        try:
            return decode_text(data, path)
        except InputError as error:
            raise InputError(f"{error}{if_binary}") from None
    # The cells that count are ASCII, so a title or a note in any code page does no harm.
    return data.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")


def possible_headers(text: str) -> list[tuple[int, dict[str, list[str]]]]:
    """The number of each line that may be the header, and its cells under each delimiter."""
    return [
        (number, {mark: _cells(line, mark) for mark in _DELIMITERS})
        for number, line in enumerate(islice(io.StringIO(text), HEADER_WITHIN_LINES), 1)
        if line.strip() and not _COMMENT.match(line)
    ]


def column_name(cell: str) -> str:
    """In lower case, and without spaces or punctuation."""
    return re.sub(r"[\W_]", "", cell).lower()


def misnamed(cell: str, missing: str) -> ValueError:
    """For a column that may be the `missing` one under another name."""
    return ValueError(
        f"there is a column {cell!r} and none named {missing}; rename it or remove it, or add "
        f"a column named {missing}"
    )


def plain_id(cell: str) -> str:
    """A spreadsheet may show node 3 as 3.00."""
    number = _NUMBER_WITH_POINT.fullmatch(cell.strip())
    return number[1] if number else cell.strip()


class RowReader:
    """Each row that says anything, with `width` cells. Raises ValueError or csv.Error.

    The rows begin after `above` lines. With `ends_in_text`, the last column may hold quotes and
    delimiters that are not escaped. `advice` ends the error for a row with too many cells.
    """

    def __init__(
        self,
        text: str,
        above: int,
        delimiter: str,
        width: int,
        *,
        ends_in_text: bool = False,
        advice: str = "",
    ) -> None:
        self.line = 0  # the number of the last line read
        self._width, self._advice = width, advice
        lines = islice(self._counted(text), above, None)
        self._rows: Iterator[list[str]]
        self._rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        if ends_in_text:
            if not _is_well_quoted(text, delimiter):
                self._rows = (_cells(line, delimiter) for line in lines)
            self._rows = (row[:width] for row in self._rows)

    def _counted(self, text: str) -> Iterator[str]:
        for line in io.StringIO(text):
            self.line += 1
            yield line

    def __iter__(self) -> Iterator[list[str]]:
        for row in self._rows:
            if not "".join(row).strip() or _COMMENT.match(row[0]):
                continue
            if "".join(row[self._width :]).strip():
                raise ValueError(
                    f"{len(row)} cells, where the header has {self._width}; quote the cells that "
                    f"hold the delimiter{self._advice}"
                )
            yield row + [""] * (self._width - len(row))


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:_LONGEST_LINE].rstrip("\n")], delimiter=delimiter), [])


def _is_well_quoted(text: str, delimiter: str) -> bool:
    try:
        deque(csv.reader(io.StringIO(text), delimiter=delimiter, strict=True), maxlen=0)
    except csv.Error:
        return False
    return True
