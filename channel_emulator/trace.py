"""The per-slot trace on disk.

It grows as an Arrow stream, which is readable up to its last flush whenever the writer dies.
A clean close turns it into one Parquet file.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

import pyarrow as pa
import pyarrow.parquet as pq

from channel_emulator.record import SlotRecord
from channel_emulator.trace_stream import DamagedStreamError, StreamReader, encode_batch
from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import replacing

PARQUET_NAME = "trace.parquet"
STREAM_NAME = "trace.arrows"
FORMAT_VERSION = 1
_VERSION_KEY = b"kiss_trace_version"
_BATCH_SLOTS = 2048
_ROW_GROUP_SLOTS = 16384

_IDS = pa.list_(pa.string())
SCHEMA = pa.schema(
    {
        "slot": pa.int64(),
        "outcome": pa.int8(),
        "present": pa.int32(),
        "senders": _IDS,
        "empty": _IDS,
        "delivered": _IDS,
        "delays": pa.list_(pa.int64()),
        "missed": _IDS,
        "joined": _IDS,
        "left": _IDS,
        "offered": pa.int64(),
        "dropped": _IDS,
        "late": pa.bool_(),
    },
    metadata={_VERSION_KEY: str(FORMAT_VERSION)},
)


class TraceWriter:
    """Holds at most one batch of slots in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / STREAM_NAME
        self._pending: list[SlotRecord] = []
        self._slots = 0
        self._broken = False
        with attempting(f"write {self._path}"):
            self._file = self._path.open("xb")
        self._write(SCHEMA.serialize().to_pybytes())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add(self, record: SlotRecord) -> None:
        self._pending.append(record)
        if len(self._pending) >= _BATCH_SLOTS:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            columns = [list(column) for column in zip(*self._pending, strict=True)]
            self._slots += len(self._pending)
            self._pending.clear()
            self._write(encode_batch(pa.record_batch(columns, schema=SCHEMA)))

    def _write(self, message: bytes) -> None:
        try:
            self._file.write(message)
            self._file.flush()
        except OSError as error:
            self._broken = True
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        try:
            if not self._broken:
                self.flush()
                self._convert_to_parquet()
        finally:
            with suppress(OSError):  # only after a failed write, which has been reported
                self._file.close()

    def _convert_to_parquet(self) -> None:
        target = self._folder / PARQUET_NAME
        try:
            with (
                replacing(target) as scratch,
                scratch.open("wb") as file,  # given a name, pyarrow would look for a URI in it
                pq.ParquetWriter(
                    file, SCHEMA, compression="zstd", write_page_checksum=True
                ) as writer,
            ):
                for group in self._row_groups():
                    writer.write_table(pa.Table.from_batches(group))
        except OSError as error:
            raise RunError(
                f"cannot write {target} ({error.strerror}); the trace is whole in {self._path}"
            ) from None
        except InputError as error:
            raise RunError(f"{error}; the file is kept as it is") from None
        self._path.unlink()

    def _row_groups(self) -> Iterator[list[pa.RecordBatch]]:
        """The stream, read back."""
        group: list[pa.RecordBatch] = []
        slots = first = 0
        for batch in _read_stream(self._path):
            group.append(batch)
            slots += batch.num_rows
            if slots - first >= _ROW_GROUP_SLOTS or slots >= self._slots:
                yield group
                group, first = [], slots
        if slots < self._slots:
            raise DamagedStreamError(
                f"{self._path} is damaged: slots {slots:,} to {self._slots - 1:,} are lost"
            )


def read_batches(folder: Path) -> Iterator[pa.RecordBatch]:
    """The trace of a finished, running or killed run, in order."""
    parquet, stream = folder / PARQUET_NAME, folder / STREAM_NAME
    path = parquet if parquet.is_file() else stream
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no {PARQUET_NAME}")
    try:
        if path is stream:
            yield from _read_stream(path)
            return
        with (
            path.open("rb") as source,
            pq.ParquetFile(source, page_checksum_verification=True) as file,
        ):
            _check_version(file.schema_arrow, path)
            yield from file.iter_batches(_BATCH_SLOTS, use_threads=False)
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}") from None


def read_records(folder: Path) -> Iterator[SlotRecord]:
    for batch in read_batches(folder):
        yield from _records(batch)


class TraceFollower:
    """Reads a trace while another process writes it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / STREAM_NAME
        self._file: BinaryIO | None = None
        self._reader: StreamReader | None = None

    def new_records(self, most: int) -> list[SlotRecord]:
        """The last `most` of the slots that were flushed since the last call."""
        if self._reader is None:
            try:
                self._file = self._path.open("rb")
                self._reader = StreamReader(self._file, self._path)
            except (OSError, InputError):  # the writer has yet to begin
                self.close()
                return []
        table = pa.Table.from_batches(self._reader.new_batches(), self._reader.schema)
        return list(_records(table[-most:]))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _records(rows: pa.RecordBatch | pa.Table) -> Iterator[SlotRecord]:
    # Release 0.1.0 wrote no `late`.
    names = [name for name in SlotRecord._fields if name in rows.schema.names]
    return map(SlotRecord, *(rows.column(name).to_pylist() for name in names))


def _read_stream(path: Path) -> Iterator[pa.RecordBatch]:
    with path.open("rb") as file:
        reader = StreamReader(file, path)
        _check_version(reader.schema, path)
        yield from reader


def _check_version(schema: pa.Schema, path: Path) -> None:
    version = (schema.metadata or {}).get(_VERSION_KEY)
    if version is None:
        raise InputError(f"{path} is not a kiss trace")
    if version != str(FORMAT_VERSION).encode():
        raise InputError(f"{path} has a trace format newer than {FORMAT_VERSION}; upgrade kiss-mac")
