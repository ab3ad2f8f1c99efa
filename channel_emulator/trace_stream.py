"""The trace while it grows: an Arrow IPC stream in which each batch carries a checksum.

A writer that dies leaves its last batch cut short, which is a normal end. Anything else that
cannot be read is damage.
"""

import io
import mmap
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from kiss_base.errors import InputError
from kiss_base.wording import counted

_CHECKSUM_KEY = b"crc32"
_MESSAGE_MARK = b"\xff\xff\xff\xff"
_END_MARK = _MESSAGE_MARK + bytes(4)
# Damaged lengths ask for absurd amounts of memory.
_UNREADABLE = (pa.ArrowException, OSError, EOFError, ValueError, MemoryError, OverflowError)


class DamagedStreamError(InputError):
    """Raised once all the batches before the damage have been read."""


def encode_batch(batch: pa.RecordBatch) -> bytes:
    """The bytes to append to a stream that began with the batch's schema."""
    checksum = _checksum(pa.ipc.read_record_batch(batch.serialize(), batch.schema))
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch, custom_metadata={_CHECKSUM_KEY: checksum})
    return sink.getvalue()[batch.schema.serialize().size : -len(_END_MARK)]


def _checksum(decoded: pa.RecordBatch) -> bytes:
    """Of the buffers as a reader finds them, so that damage to their offsets shows too."""
    buffers = (buffer for column in decoded.columns for buffer in column.buffers() if buffer)
    return b"%08x" % zlib.crc32(b"".join(buffers))


class StreamReader:
    """Reads as much of `file` as there is now."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        self._size = os.fstat(file.fileno()).st_size
        try:
            self._header = pa.ipc.read_message(file).serialize().to_pybytes()
            self.schema = pa.ipc.open_stream(self._header).schema
        except _UNREADABLE:
            raise InputError(f"{path} is damaged: its header cannot be read") from None

    def batches(self, first_slot: int) -> Iterator[pa.RecordBatch]:
        slots = first_slot
        while (start := self._file.tell()) < self._size:
            batch = self._batch_at(start)
            if batch is None or not np.array_equal(batch["slot"], slots + np.arange(len(batch))):
                self._check_is_end(start, slots, unreadable=batch is None)
                return
            slots += len(batch)
            yield batch

    def new_batches(self) -> Iterator[pa.RecordBatch]:
        """Those that are whole by now. A later call goes on after them."""
        start = self._file.tell()
        while (batch := self._batch_at(start)) is not None:
            start = self._file.tell()
            yield batch
        self._file.seek(start)

    def _batch_at(self, start: int) -> pa.RecordBatch | None:
        self._file.seek(start)
        try:
            message = pa.ipc.read_message(self._file)
            alone = pa.ipc.open_stream(self._header + message.serialize().to_pybytes())
            batch, metadata = alone.read_next_batch_with_custom_metadata()
            batch.validate(full=True)
        except (*_UNREADABLE, StopIteration):
            return None
        # Release 0.1.0 wrote no checksums.
        sound = metadata is None or metadata.get(_CHECKSUM_KEY) == _checksum(batch)
        return batch if sound and len(batch) else None

    def _check_is_end(self, start: int, slots: int, *, unreadable: bool) -> None:
        cut_short = unreadable and self._is_cut_short(start)
        later = [(batch["slot"][0].as_py(), len(batch)) for batch in self._batches_from(start)]
        later = [(first, length) for first, length in later if first > slots]
        if cut_short and not later:
            return
        if later:
            readable = counted(sum(length for _, length in later), "later slot")
            lost = f"slots {slots:,} to {later[0][0] - 1:,} are lost, which cuts off {readable}"
        else:
            lost = f"the slots from {slots:,} on are lost"
        raise DamagedStreamError(f"{self._path} is damaged after byte {start:,}: {lost}")

    def _is_cut_short(self, start: int) -> bool:
        """Whether the file ends within the message at `start`, or that is the stream's end mark."""
        self._file.seek(start)
        prefix = self._file.read(len(_END_MARK))
        if start + len(_END_MARK) >= self._size:
            return True
        if prefix == _END_MARK or not prefix.startswith(_MESSAGE_MARK):
            return False
        self._file.seek(start)
        try:
            pa.ipc.read_message(self._file)
        except _UNREADABLE:
            return self._file.tell() >= self._size
        return self._file.tell() > self._size  # its writer has finished it meanwhile

    def _batches_from(self, start: int) -> Iterator[pa.RecordBatch]:
        with mmap.mmap(self._file.fileno(), self._size, access=mmap.ACCESS_READ) as content:
            position = start
            while (position := content.find(_MESSAGE_MARK, position)) >= 0:
                batch = self._batch_at(position)
                position = position + 1 if batch is None else self._file.tell()
                if batch is not None:
                    yield batch
