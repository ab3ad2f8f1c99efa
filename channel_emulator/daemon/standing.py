"""The trace of a network that has no planned end. No fault of the disk may stop that network."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from channel_emulator.daemon.retention import Limits, enforce
from channel_emulator.record import SlotRecord
from channel_emulator.trace import DamagedTraceError, TraceWriter
from channel_emulator.trace_file import BATCH_SLOTS, BEGINNING, PARQUET_NAME, STREAM_NAME, Start
from channel_emulator.trace_segments import in_use, segment_path
from kiss_base.errors import InputError, RunError, attempting
from kiss_base.logs import log
from kiss_base.realtime import Background

MOST_UNWRITTEN_SLOTS = 60_000
RETRY_S = 5.0
_COMPLAIN_EVERY_S = 60.0
_ENFORCE_EVERY_S = 600.0
_STOPPED = "the recording has stopped, and the network goes on"


class Segments:
    """Writes slots to the stream, packs it into a segment when it is due, and keeps the limits.

    `new_folder` makes a run folder, if there was no room for `folder` or somebody deletes it. The
    limits also cover the ended runs in `runs`.
    """

    def __init__(
        self, folder: Path | None, new_folder: Callable[[], Path], limits: Limits, runs: Path | None
    ) -> None:
        self.folder = folder
        self.trouble = ""  # why nothing is being recorded
        self.discarded = 0  # by the loop, while this was waiting for the disk
        self._lost = 0
        self._new_folder, self._limits, self._runs = new_folder, limits, runs
        self._claim = ExitStack()
        self._writer: TraceWriter | None = None
        self._closes_at = self._next_try = self._next_complaint = self._next_enforcing = 0.0

    @property
    def unrecorded(self) -> int:
        return self._lost + self.discarded

    def write(self, start: Start, records: list[SlotRecord]) -> None:
        now, end = time.monotonic(), start.slot + len(records)
        recorded_to = start.slot
        if now >= self._next_try:
            try:
                if self._writer is not None and self._is_due(self._writer, start, now):
                    self._close_segment(self._writer)
                if self.trouble or now >= self._next_enforcing:
                    self._enforce(now)
                if records or not start.slot:
                    writer = self._writer or self._open_segment(start, now)
                    try:
                        writer.write(records)
                    finally:
                        recorded_to = writer.slots.stop
                    self._note_success(start.slot)
            except (InputError, RunError, OSError) as error:
                self.trouble, self._next_try = str(error), now + RETRY_S
        self._lost += end - recorded_to
        if self.trouble and now >= self._next_complaint:
            self._next_complaint = now + _COMPLAIN_EVERY_S
            log.error(_STOPPED, cause=self.trouble, unrecorded_slots=self.unrecorded)

    def close(self) -> None:
        """A trace that never needed a second segment becomes one file, as that of any run."""
        with self._claim:
            try:
                if (writer := self._writer) is not None:
                    self._close_segment(writer, alone=not writer.slots.start)
            except RunError as error:
                log.error("the trace was not packed", cause=str(error))

    def _is_due(self, writer: TraceWriter, following: Start, now: float) -> bool:
        if self.trouble or writer.slots.stop != following.slot or writer.is_deleted:
            return True
        is_old = now >= self._closes_at and len(writer.slots) > 0
        return is_old or writer.size >= self._limits.segment_bytes

    def _open_segment(self, start: Start, now: float) -> TraceWriter:
        if self.folder is None or not self.folder.is_dir():
            self.folder = self._new_folder()
        claim, self._claim = self._claim, ExitStack()
        with claim:  # the old one is given up only once the new one holds
            self._claim.enter_context(in_use(self.folder))
        self._writer = TraceWriter(self.folder, start)
        self._closes_at = now + self._limits.segment_s
        return self._writer

    def _close_segment(self, writer: TraceWriter, alone: bool = False) -> None:
        """If this fails, the stream stays as it is for the next try."""
        assert self.folder is not None
        slots, stream = writer.slots, self.folder / STREAM_NAME
        if self.trouble:
            self._enforce(time.monotonic())  # packing needs room too
        with attempting(f"write in {self.folder}", RunError):
            if writer.is_deleted:
                writer.abandon()
                self._lost += len(slots)
                log.error("the open segment was deleted", file=str(stream), slots=len(slots))
            elif alone:
                writer.pack(self.folder / PARQUET_NAME)
            elif slots:
                self._pack_or_set_aside(writer, segment_path(self.folder, slots), stream)
            else:
                writer.abandon()
                stream.unlink()
        self._writer, self._next_enforcing = None, 0.0

    def _pack_or_set_aside(self, writer: TraceWriter, target: Path, stream: Path) -> None:
        target.parent.mkdir(exist_ok=True)
        try:
            writer.pack(target)
        except DamagedTraceError as error:
            aside = stream.rename(stream.with_name(f"damaged-{target.stem}.arrows"))
            self._lost += len(writer.slots)
            log.error("trace damaged", cause=str(error), moved_to=str(aside))

    def _enforce(self, now: float) -> None:
        self._next_enforcing = now + min(self._limits.segment_s, _ENFORCE_EVERY_S)
        try:
            enforce(self._limits, self._runs, self.folder)
        except OSError as error:
            log.error("old trace not deleted", file=error.filename, cause=error.strerror)

    def _note_success(self, slot: int) -> None:
        if self.trouble:
            log.warning("recording again", slot=slot, unrecorded_slots=self.unrecorded)
            self.trouble, self._next_complaint = "", 0.0


class StandingRecorder:
    """The loop's end of `Segments`. In real time, another thread does all the writing."""

    def __init__(self, segments: Segments, *, real_time: bool) -> None:
        self._segments = segments
        self._background = Background() if real_time else None
        self._pending: list[SlotRecord] = []
        self._start = BEGINNING  # of what is pending
        self._present = BEGINNING.present
        self._disk_hangs = False
        pa.array([0])  # pyarrow's first conversion imports more, which takes many slots
        segments.write(BEGINNING, [])

    @property
    def is_recording(self) -> bool:
        return not (self._segments.trouble or self._disk_hangs)

    @property
    def unrecorded(self) -> int:
        return self._segments.unrecorded

    def add(self, record: SlotRecord) -> None:
        self._pending.append(record)
        if record.joined or record.left:
            self._present = self._present.union(record.joined).difference(record.left)
        if self._background is None:
            if len(self._pending) >= BATCH_SLOTS:
                self.flush()
        elif len(self._pending) >= MOST_UNWRITTEN_SLOTS:
            self._segments.discarded += len(self._take()[1])
            self._disk_hangs = True
            log.error(_STOPPED, cause="the disk does not answer", unrecorded_slots=self.unrecorded)

    def flush(self) -> None:
        if self._background is None:
            self._segments.write(*self._take())
        elif self._background.is_free():
            self._disk_hangs = False
            self._background.start(partial(self._segments.write, *self._take()))

    def finish(self) -> None:
        if self._background is not None:
            self._background.wait()
        self._segments.write(*self._take())
        self._segments.close()

    def _take(self) -> tuple[Start, list[SlotRecord]]:
        taken = self._start, self._pending
        self._start, self._pending = Start(self._start.slot + len(self._pending), self._present), []
        return taken


@contextmanager
def standing_recording(segments: Segments, *, real_time: bool) -> Iterator[StandingRecorder]:
    recorder = StandingRecorder(segments, real_time=real_time)
    try:
        yield recorder
    finally:
        recorder.finish()
