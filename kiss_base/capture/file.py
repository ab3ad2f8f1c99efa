"""A capture on disk. It only ever grows by whole blocks, so it can be read at any moment."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from kiss_base.capture.pcapng import SECTION_HEADER, Encoder, survey
from kiss_base.errors import InputError
from kiss_base.logs import log


@contextmanager
def open_capture_file(path: Path) -> Iterator[tuple[FileIO, Encoder]]:
    """A new file, or an earlier capture to go on with, so that a daemon can restart."""
    try:
        # Private, as it may hold what the link encrypts. Opening a pipe must not wait.
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK, 0o600)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    with FileIO(descriptor, "a+") as file:
        try:
            interfaces = _claim(file, path)
        except BlockingIOError:
            raise InputError(f"another daemon is writing {path}; give each its own") from None
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        yield file, Encoder(interfaces)


def was_rotated(file: FileIO, path: Path) -> bool:
    """Whether somebody has renamed, deleted or emptied the file, as logrotate does."""
    status = os.fstat(file.fileno())
    try:
        return not (status.st_size and os.path.samestat(status, path.stat()))
    except FileNotFoundError:
        return True


def append(file: FileIO, blocks: bytes) -> None:
    """Write all of `blocks`, or none."""
    size = file.seek(0, os.SEEK_END)
    rest = memoryview(blocks)
    try:
        while rest:
            rest = rest[file.write(rest) :]
    except OSError:
        with suppress(OSError):
            file.truncate(size)
        raise


def _claim(file: FileIO, path: Path) -> list[str]:
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        raise InputError(f"--pcap {path} is neither a regular file nor a pipe")
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    size = file.seek(0, os.SEEK_END)
    if not size:
        append(file, SECTION_HEADER)
        return []
    try:
        with path.open("rb") as earlier:
            whole, interfaces = survey(earlier)
    except ValueError:
        raise InputError(
            f"{path} exists, and is not a capture by kiss that could be added to; "
            "remove it or choose another name"
        ) from None
    file.truncate(whole)
    log.warning("adding to an earlier capture", file=str(path), torn_bytes_removed=size - whole)
    return interfaces
