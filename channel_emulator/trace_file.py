"""One file of a trace, be it a stream or Parquet: its columns, and the slot at which it starts."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from channel_emulator.trace_stream import StreamReader
from kiss_base.errors import InputError

PARQUET_NAME = "trace.parquet"
STREAM_NAME = "trace.arrows"
BATCH_SLOTS = 2048
# Only a file that starts after slot 0 has version 2, so release 0.1.0 reads all the others.
FORMAT_VERSION = 2
_VERSION_KEY = b"kiss_trace_version"
_START_KEY = b"kiss_trace_start"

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
        "offered_to": _IDS,
        "offered_each": pa.list_(pa.int64()),
    },
    metadata={_VERSION_KEY: "1"},
)


class Start(NamedTuple):
    """A file's first slot, and who was present before it. With these it needs no earlier file."""

    slot: int
    present: frozenset[str]

    def schema(self) -> pa.Schema:
        if not self.slot:
            return SCHEMA
        start = json.dumps({"slot": self.slot, "present": sorted(self.present)})
        return SCHEMA.with_metadata({_VERSION_KEY: str(FORMAT_VERSION), _START_KEY: start})


BEGINNING = Start(0, frozenset())


def read_stream(file: BinaryIO, path: Path) -> tuple[Start, Iterator[pa.RecordBatch]]:
    file.seek(0)
    reader = StreamReader(file, path)
    start = _start_of(reader.schema, path)
    return start, reader.batches(start.slot)


@contextmanager
def open_parquet(path: Path) -> Iterator[tuple[Start, pq.ParquetFile]]:
    with (
        naming_damage(path),
        path.open("rb") as source,
        pq.ParquetFile(source, page_checksum_verification=True) as file,
    ):
        yield _start_of(file.schema_arrow, path), file


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}") from None


def _start_of(schema: pa.Schema, path: Path) -> Start:
    metadata = schema.metadata or {}
    version = metadata.get(_VERSION_KEY)
    if version is None:
        raise InputError(f"{path} is not a kiss trace")
    if version == b"1":
        return BEGINNING
    if version != str(FORMAT_VERSION).encode():
        raise InputError(f"{path} has a trace format newer than {FORMAT_VERSION}; upgrade kiss-mac")
    try:
        start = json.loads(metadata[_START_KEY])
        return Start(int(start["slot"]), frozenset(map(str, start["present"])))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: its header cannot be read") from None
