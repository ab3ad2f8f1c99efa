"""A capture that another program reads as it comes, from standard output or a named pipe."""

import errno
import fcntl
import math
import os
import select
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from kiss_base.capture.pcapng import SECTION_HEADER, interface_block
from kiss_base.errors import InputError, attempting
from kiss_base.logs import log

LAST_WAIT_S = 2.0  # for a reader that takes nothing, once the daemon is stopping
_STEP_S = 0.05
_STDOUT, _STDERR = 1, 2


def is_pipe(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return _is_standard_output(path) or path.is_fifo()
    return False


def _is_standard_output(path: Path) -> bool:
    return str(path) in ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


class Pipe:
    """Each reader of a named pipe gets a capture of its own, from where the last one left."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_named = not _is_standard_output(path)
        self._descriptor: int | None = None
        self._has_header = False
        self._patience_s = math.inf
        with attempting(f"write {path}"):
            self._descriptor = self._open() if self._is_named else _take_standard_output()
        if self._descriptor is None:
            log.info("the capture waits for a program to read the pipe", file=str(path))

    def write(self, blocks: bytes, interfaces: Sequence[str]) -> None:
        """Waits for the reader. `interfaces` are those that earlier blocks have introduced."""
        waiting_since = time.monotonic()
        while True:
            if self._descriptor is None:
                self._descriptor = self._open()
            if self._descriptor is not None:
                introduced = () if self._has_header else interfaces
                header = b"" if self._has_header else SECTION_HEADER
                try:
                    data = b"".join([header, *map(interface_block, introduced), blocks])
                    self._send(self._descriptor, data)
                    self._has_header = True
                    return
                except BrokenPipeError:
                    if not self._is_named:
                        raise
                    self.close()
            if not blocks:
                return
            self._check_patience(waiting_since)
            time.sleep(_STEP_S)

    def hurry(self) -> None:
        """From now on, a write gives up on a reader that takes nothing."""
        self._patience_s = LAST_WAIT_S

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor, self._has_header = None, False

    def _open(self) -> int | None:
        """None while nobody reads."""
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return None
            raise
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return descriptor
        os.close(descriptor)
        raise InputError(f"another daemon is writing {self._path}; give each its own")

    def _send(self, descriptor: int, data: bytes) -> None:
        poller, rest, moved_at = select.poll(), memoryview(data), time.monotonic()
        poller.register(descriptor, select.POLLOUT)
        if any(events & select.POLLERR for _, events in poller.poll(0)):
            raise BrokenPipeError(errno.EPIPE, "the reader has gone")
        while rest:
            if poller.poll(1000 * _STEP_S):
                # A pipe with any room takes this much at once, so the write cannot block.
                rest = rest[os.write(descriptor, rest[: select.PIPE_BUF]) :]
                moved_at = time.monotonic()
            self._check_patience(moved_at)

    def _check_patience(self, since: float) -> None:
        if time.monotonic() - since > self._patience_s:
            raise TimeoutError(errno.ETIMEDOUT, "nobody reads the pipe")


def _take_standard_output() -> int:
    """All that the process prints afterwards goes to standard error, and not into the capture."""
    if os.isatty(_STDOUT):
        raise InputError(
            "--pcap - would write binary data to the terminal; add | wireshark -k -i -"
        )
    if os.path.sameopenfile(_STDOUT, _STDERR):
        raise InputError("--pcap - needs standard output for itself; send the log elsewhere")
    sys.stdout.flush()
    descriptor = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    return descriptor
