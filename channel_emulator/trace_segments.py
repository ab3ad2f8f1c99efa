"""Reading a folder's trace, whether it is one file or many segments.

The segments are the files of a folder named `trace.parquet`, which Parquet's tools read as one
table. The stream holds the slots after them.
"""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from channel_emulator.trace_file import (
    BATCH_SLOTS,
    PARQUET_NAME,
    STREAM_NAME,
    Start,
    naming_damage,
    open_parquet,
    read_stream,
)
from channel_emulator.trace_stream import DamagedStreamError
from kiss_base.errors import InputError

_SEGMENT_NAME = re.compile(r"([0-9]{12,18})-([0-9]{12,18})\.parquet")


def segment_path(folder: Path, slots: range) -> Path:
    return folder / PARQUET_NAME / f"{slots.start:012}-{slots.stop - 1:012}.parquet"


def list_segments(folder: Path) -> list[range]:
    """The slots of each segment, in order."""
    if not (folder / PARQUET_NAME).is_dir():
        return []
    names = (_SEGMENT_NAME.fullmatch(path.name) for path in (folder / PARQUET_NAME).iterdir())
    found = [range(int(name[1]), int(name[2]) + 1) for name in names if name]
    return sorted(found, key=lambda slots: slots.start)


@contextmanager
def in_use(folder: Path) -> Iterator[None]:
    """Keep an emulator's limits from deleting anything in this folder."""
    with ExitStack() as stack:
        with suppress(OSError):  # there is no such folder, or its file system has no locks
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield


def is_in_use(folder: Path) -> bool:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


@contextmanager
def stored_trace(folder: Path) -> Iterator["StoredTrace"]:
    """The trace as it is now, even if its emulator goes on to pack the stream."""
    with in_use(folder / PARQUET_NAME), ExitStack() as stack:
        stream = None
        # The stream comes first, as it may become a segment at any moment.
        with naming_damage(folder / STREAM_NAME), suppress(FileNotFoundError, NotADirectoryError):
            stream = stack.enter_context((folder / STREAM_NAME).open("rb"))
        with naming_damage(folder / PARQUET_NAME):
            trace = StoredTrace(folder, stream)
        yield trace


class StoredTrace:
    def __init__(self, folder: Path, stream: BinaryIO | None) -> None:
        self.damage = ""  # what ends the stream early, known once `stretches` has been called
        self._stream, self._stream_path = stream, folder / STREAM_NAME
        self._packed = {segment_path(folder, slots): slots for slots in list_segments(folder)}
        if (whole := folder / PARQUET_NAME).is_file():
            with open_parquet(whole) as (start, file):
                self._packed = {whole: range(start.slot, start.slot + file.metadata.num_rows)}
            self._stream = None
        elif stream is None and not self._packed:
            if whole.is_dir():
                raise InputError(f"the trace in {folder} has no segments left")
            raise InputError(f"{folder} is not a run folder: it has no {PARQUET_NAME}")
        elif stream is not None and self._packed:
            self._stream = stream if self._follows_the_segments(stream) else None

    def _follows_the_segments(self, stream: BinaryIO) -> bool:
        """A kill may come before a new stream has its header, or before a packed one is deleted."""
        end = max(slots.stop for slots in self._packed.values())
        try:
            return os.fstat(stream.fileno()).st_size > 0 and self._read_stream()[0].slot >= end
        except InputError as error:
            self.damage = str(error)
            return False

    def stretches(self) -> list[range]:
        """The unbroken runs of slots. A full disk leaves a gap between two of them."""
        pieces = list(self._packed.values())
        if self._stream is not None:
            start, batches = self._read_stream()
            end = start.slot
            try:
                for batch in batches:
                    end += batch.num_rows
            except DamagedStreamError as error:
                if not (pieces or end > start.slot):
                    raise
                self.damage = str(error)
            pieces.append(range(start.slot, end))
        found: list[range] = []
        for piece in filter(None, pieces):
            if found and found[-1].stop == piece.start:
                piece = range(found.pop().start, piece.stop)
            found.append(piece)
        return found

    def batches(self) -> Iterator[pa.RecordBatch]:
        """All that is stored."""
        for _, batches in self._files(0):
            yield from batches

    def excerpt(self, slots: range) -> Iterator[pa.RecordBatch]:
        """Slots of one stretch as a trace of their own, whose first row has all present join."""
        if not slots:
            return
        wanted = slots.start
        for start, batches in self._files(slots.start):
            first, present = start.slot, set(start.present)
            if first > wanted:
                break
            for batch in batches:
                rows = batch[max(wanted - first, 0) : slots.stop - first]
                if wanted == slots.start and wanted:
                    _follow_changes(present, batch[: wanted - first + 1])
                    rows = _with_all_joining(rows, present)
                first += batch.num_rows
                if rows.num_rows:
                    wanted += rows.num_rows
                    yield rows
                if wanted == slots.stop:
                    return
        raise InputError(f"slot {wanted:,} is missing from the trace in {self._stream_path.parent}")

    def _files(self, slot: int) -> Iterator[tuple[Start, Iterator[pa.RecordBatch]]]:
        """From the one that holds `slot` on."""
        for path, slots in self._packed.items():
            if slots.stop > slot:
                with open_parquet(path) as (start, file):
                    if range(start.slot, start.slot + file.metadata.num_rows) != slots:
                        raise InputError(f"{path} does not hold the slots that its name says")
                    yield start, _guarded(file.iter_batches(BATCH_SLOTS, use_threads=False), path)
        if self._stream is not None:
            yield self._read_stream()

    def _read_stream(self) -> tuple[Start, Iterator[pa.RecordBatch]]:
        assert self._stream is not None
        start, batches = read_stream(self._stream, self._stream_path)
        return start, _guarded(batches, self._stream_path)


def _guarded(batches: Iterator[pa.RecordBatch], path: Path) -> Iterator[pa.RecordBatch]:
    with naming_damage(path):
        yield from batches


def _follow_changes(present: set[str], rows: pa.RecordBatch) -> None:
    if len(rows["joined"].flatten()) or len(rows["left"].flatten()):
        for joined, left in zip(rows["joined"].to_pylist(), rows["left"].to_pylist(), strict=True):
            present.update(joined)
            present.difference_update(left)


def _with_all_joining(rows: pa.RecordBatch, present: set[str]) -> pa.RecordBatch:
    if not rows.num_rows:
        return rows
    columns = dict(zip(rows.schema.names, rows.columns, strict=True))
    for name, ids in ("joined", sorted(present)), ("left", []):
        columns[name] = pa.concat_arrays([pa.array([ids], rows[name].type), rows[name][1:]])
    return pa.record_batch(list(columns.values()), schema=rows.schema)
