"""The per-slot trace on disk.

It grows as an Arrow stream, which is readable up to its last flush whenever the writer dies.
A clean close turns it into one Parquet file.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

import pyarrow as pa
import pyarrow.parquet as pq

from channel_emulator.record import SlotRecord
from channel_emulator.trace_file import (
    BATCH_SLOTS,
    BEGINNING,
    FORMAT_VERSION,
    PARQUET_NAME,
    SCHEMA,
    STREAM_NAME,
    Start,
    read_stream,
)
from channel_emulator.trace_segments import stored_trace
from channel_emulator.trace_stream import DamagedStreamError, StreamReader, encode_batch
from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import replacing

__all__ = [
    "FORMAT_VERSION",
    "PARQUET_NAME",
    "SCHEMA",
    "STREAM_NAME",
    "DamagedTraceError",
    "TraceFollower",
    "TraceWriter",
    "read_batches",
    "read_records",
]

_ROW_GROUP_SLOTS = 16384
# Most of a plain Parquet trace is its slot numbers. This halves a segment.
_SEGMENT_ENCODING = {"use_dictionary": False, "column_encoding": {"slot": "DELTA_BINARY_PACKED"}}


class DamagedTraceError(RunError):
    """The stream no longer holds what was written to it."""


class TraceWriter:
    """Holds at most one batch of slots in memory."""

    def __init__(self, folder: Path, start: Start = BEGINNING) -> None:
        self.slots = range(start.slot, start.slot)  # those that are on disk
        self.size = 0  # in bytes
        self._folder = folder
        self._path = folder / STREAM_NAME
        self._schema = start.schema()
        self._pending: list[SlotRecord] = []
        self._broken = False
        with attempting(f"write {self._path}"):
            self._file = self._path.open("xb")
        try:
            self._write(self._schema.serialize().to_pybytes())
        except RunError:
            self.abandon()
            self._path.unlink()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_deleted(self) -> bool:
        return not self._path.exists()

    def add(self, record: SlotRecord) -> None:
        self._pending.append(record)
        if len(self._pending) >= BATCH_SLOTS:
            self.flush()

    def write(self, records: Sequence[SlotRecord]) -> None:
        for record in records:
            self.add(record)
        self.flush()

    def flush(self) -> None:
        if self._pending:
            columns = [list(column) for column in zip(*self._pending, strict=True)]
            slots = range(self.slots.start, self.slots.stop + len(self._pending))
            self._pending.clear()
            self._write(encode_batch(pa.record_batch(columns, schema=SCHEMA)))
            self.slots = slots

    def _write(self, message: bytes) -> None:
        try:
            self._file.write(message)
            self._file.flush()
        except OSError as error:
            self._broken = True
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None
        self.size += len(message)

    def close(self) -> None:
        try:
            if not self._broken:
                self.flush()
                self.pack(self._folder / PARQUET_NAME)
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Write no more, and leave the stream as it is."""
        with suppress(OSError):  # only after a failed write, which has been reported
            self._file.close()

    def pack(self, target: Path) -> None:
        """Replace the stream with a Parquet file of `slots`. A failure leaves the stream."""
        self.abandon()
        encoding = {} if target.name == PARQUET_NAME else _SEGMENT_ENCODING
        try:
            with (
                replacing(target) as scratch,
                scratch.open("wb") as file,  # given a name, pyarrow would look for a URI in it
                pq.ParquetWriter(
                    file, self._schema, compression="zstd", write_page_checksum=True, **encoding
                ) as writer,
            ):
                for group in self._row_groups():
                    writer.write_table(pa.Table.from_batches(group))
        except OSError as error:
            raise RunError(
                f"cannot write {target} ({error.strerror}); the trace is whole in {self._path}"
            ) from None
        except InputError as error:
            raise DamagedTraceError(f"{error}; the file is kept as it is") from None
        self._path.unlink()

    def _row_groups(self) -> Iterator[list[pa.RecordBatch]]:
        """The stream, read back."""
        group: list[pa.RecordBatch] = []
        slot = first = self.slots.start
        with self._path.open("rb") as file:
            _, batches = read_stream(file, self._path)
            while slot < self.slots.stop:
                if (batch := next(batches, None)) is None:
                    lost = f"slots {slot:,} to {self.slots.stop - 1:,} are lost"
                    raise DamagedStreamError(f"{self._path} is damaged: {lost}")
                group.append(batch)
                slot += batch.num_rows
                if slot - first >= _ROW_GROUP_SLOTS or slot >= self.slots.stop:
                    yield group
                    group, first = [], slot


def read_batches(folder: Path) -> Iterator[pa.RecordBatch]:
    """The trace of a finished, running or killed run, in order."""
    with stored_trace(folder) as trace:
        yield from trace.batches()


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
    # Earlier releases wrote fewer of the last columns.
    names = [name for name in SlotRecord._fields if name in rows.schema.names]
    return map(SlotRecord, *(rows.column(name).to_pylist() for name in names))
