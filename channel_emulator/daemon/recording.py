"""The trace of a run of planned length. In real time, a slow disk must not hold up the clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from channel_emulator.daemon.standing import StandingRecorder
from channel_emulator.record import SlotRecord
from channel_emulator.trace import TraceWriter
from channel_emulator.trace_segments import in_use
from kiss_base.realtime import Background


class _WrittenBehind:
    def __init__(self, writer: TraceWriter) -> None:
        self._writer = writer
        self._pending: list[SlotRecord] = []
        self._background = Background()
        self._whole = True  # nothing may follow a write that failed
        pa.array([0])  # pyarrow's first conversion imports more, which takes many slots

    def add(self, record: SlotRecord) -> None:
        self._pending.append(record)

    def flush(self) -> None:
        if self._background.is_free():
            records, self._pending = self._pending, []
            self._background.start(partial(self._write, records))

    def finish(self) -> None:
        self._background.wait()
        if self._whole:
            self._write(self._pending)

    def _write(self, records: list[SlotRecord]) -> None:
        self._whole = False
        self._writer.write(records)
        self._whole = True


Recorder = TraceWriter | _WrittenBehind | StandingRecorder


@contextmanager
def recording(folder: Path | None, *, real_time: bool) -> Iterator[Recorder | None]:
    if folder is None:
        yield None
        return
    with in_use(folder), TraceWriter(folder) as writer:
        if not real_time:
            yield writer
            return
        behind = _WrittenBehind(writer)
        try:
            yield behind
        finally:
            behind.finish()
