"""Getting frames into a capture. No slow or full disk, and no reader, may stop the network."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from kiss_base.capture.file import append, open_capture_file, was_rotated
from kiss_base.capture.pcapng import Encoder, interface_block
from kiss_base.capture.pipe import Pipe, is_pipe
from kiss_base.capture.records import UNKNOWN_SENDER, Contents, Direction, Dissect, Kind, Packet
from kiss_base.errors import InputError
from kiss_base.logs import DropCounter, log
from kiss_base.realtime import Background

MAX_UNWRITTEN_BYTES = 16 * 2**20


class Capture:
    """A daemon calls `add` for each frame, and `flush` a few times a second."""

    def __init__(self, path: Path, dissect: Dissect, files: ExitStack) -> None:
        self._files = files
        self._pipe = files.enter_context(closing(Pipe(path))) if is_pipe(path) else None
        if self._pipe:
            self._encoder = Encoder([])
        else:
            self._file, self._encoder = files.enter_context(open_capture_file(path))
        self._interfaces_written = self._encoder.interfaces
        self._path = str(path)
        self._dissect = dissect
        self._background = Background()
        self._unwritten: list[bytes] = []  # the blocks of one frame each
        self._unwritten_bytes = 0
        self._frames_seen = 0
        self._frames_written = 0
        self._failed = False
        self._drops = DropCounter("frame left out of the capture")

    def add(
        self,
        frame: bytes,
        direction: Direction,
        slot: int,
        *,
        sender: str | None = None,
        time_ns: int | None = None,
    ) -> None:
        """Record the packets that the frame completes, or else the frame itself."""
        self._frames_seen += 1
        if self._failed:
            return
        now = time.monotonic()
        if self._unwritten_bytes >= MAX_UNWRITTEN_BYTES:
            self._drops.add("slow_reader" if self._pipe else "slow_disk", now, file=self._path)
            return
        contents = self._dissect(frame, now) if frame else Contents()
        blocks = self._encoder.encode(
            contents.packets or [Packet(Kind.RAW, frame)],
            sender or contents.sender or UNKNOWN_SENDER,
            direction,
            slot,
            time.time_ns() if time_ns is None else time_ns,
        )
        self._unwritten.append(blocks)
        self._unwritten_bytes += len(blocks)

    def flush(self) -> None:
        # A pipe is looked at even with nothing to write, as a new reader needs the header.
        if (self._unwritten or self._pipe) and self._background.is_free():
            frames, self._unwritten, self._unwritten_bytes = self._unwritten, [], 0
            self._background.start(partial(self._write, frames, self._encoder.interfaces))

    def finish(self) -> None:
        if self._pipe:
            self._pipe.hurry()
        self._background.wait()
        self._write(self._unwritten, self._encoder.interfaces)
        left_out = self._frames_seen - self._frames_written
        report = log.warning if left_out else log.info
        report("capture closed", file=self._path, frames=self._frames_written, left_out=left_out)

    def _write(self, frames: list[bytes], interfaces: list[str]) -> None:
        if self._failed:  # later blocks may name an interface that the lost ones introduced
            return
        try:
            if self._pipe:
                self._pipe.write(b"".join(frames), self._interfaces_written)
            else:
                if frames and was_rotated(self._file, Path(self._path)):
                    self._begin_again()
                append(self._file, b"".join(frames))
        except (OSError, InputError) as error:
            self._failed = True
            log.error(
                "the capture has stopped, and the network goes on",
                file=self._path,
                cause=getattr(error, "strerror", str(error)),
            )
        else:
            self._frames_written += len(frames)
            self._interfaces_written = interfaces

    def _begin_again(self) -> None:
        """The new file needs the old one's interfaces, which the frames name by number."""
        self._files.close()
        self._file, found = self._files.enter_context(open_capture_file(Path(self._path)))
        if found.interfaces:
            raise InputError("another capture has taken the file's place")
        append(self._file, b"".join(map(interface_block, self._interfaces_written)))


@contextmanager
def capturing(path: Path, dissect: Dissect) -> Iterator[Capture]:
    with ExitStack() as files:
        capture = Capture(path, dissect, files)
        try:
            yield capture
        finally:
            capture.finish()
