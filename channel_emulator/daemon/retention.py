"""Limits on the traces that an emulator keeps, and deleting the oldest to stay within them."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ByteSize, TypeAdapter

from channel_emulator.trace_file import PARQUET_NAME, STREAM_NAME
from channel_emulator.trace_segments import is_in_use, list_segments, segment_path
from kiss_base.errors import InputError
from kiss_base.logs import log

SEGMENT_BYTES = 16_000_000  # of the stream. A stop packs at most this much.
_SEGMENTS_IN_A_LIMIT = 8
_LEAST_BYTES = 1_000_000
_LEAST_AGE_S = 10
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_SIZE = re.compile(r"[0-9]+(\.[0-9]+)? ?[kmgt]i?b", re.IGNORECASE)
_AGE = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([smhd])")
_RUN_NAME = re.compile(r"[0-9]{8}-[0-9]{6}(-[0-9]+)?")
# What an emulator writes beside a trace.
_DESCRIPTIONS = frozenset({"settings.toml", "summary.json"})


class Limits(NamedTuple):
    size: int | None = None  # in bytes
    age_s: float | None = None

    @property
    def is_set(self) -> bool:
        return self != Limits()

    @property
    def segment_bytes(self) -> int:
        return min(SEGMENT_BYTES, self.size // _SEGMENTS_IN_A_LIMIT if self.size else SEGMENT_BYTES)

    @property
    def segment_s(self) -> float:
        return (self.age_s or float("inf")) / _SEGMENTS_IN_A_LIMIT


def read_limits(size: str | None, age: str | None) -> Limits:
    """From the values of --keep-size and --keep-age."""
    size_bytes = age_s = None
    if size is not None:
        if not _SIZE.fullmatch(size):
            raise InputError(f"--keep-size takes a size such as 500MB or 10GiB, not {size!r}")
        size_bytes = int(TypeAdapter(ByteSize).validate_python(size))
        if size_bytes < _LEAST_BYTES:
            raise InputError(f"--keep-size must be at least 1MB, not {size}")
    if age is not None:
        if not (match := _AGE.fullmatch(age)):
            raise InputError(f"--keep-age takes a time such as 45s, 30m, 12h or 90d, not {age!r}")
        age_s = float(match[1]) * _SECONDS[match[2]]
        if age_s < _LEAST_AGE_S:
            raise InputError(f"--keep-age must be at least {_LEAST_AGE_S}s, not {age}")
    return Limits(size_bytes, age_s)


class _File(NamedTuple):
    written_at: float
    path: Path
    size: int
    run: Path


def enforce(limits: Limits, runs: Path | None, own: Path | None) -> None:
    """Delete the oldest traces, of the run folder `own` and of the ended runs in `runs`."""
    if not limits.is_set:
        return
    ended = [] if runs is None else [run for run in _ended_runs(runs) if run != own]
    files = [file for run in ended for file in _trace_files(run)]
    if own is not None:
        files += [file for file in _trace_files(own) if file.path.name != STREAM_NAME]
    described = {run: sum(_size(run / name) for name in _DESCRIPTIONS) for run in ended}
    # There must be room for the open segment, and for its packed copy beside it.
    used = sum(file.size for file in files) + 2 * limits.segment_bytes
    used += sum(described.get(run, 0) for run in {file.run for file in files})
    oldest_kept = time.time() - limits.age_s if limits.age_s else 0
    deleted = 0
    for file in sorted(files):
        if file.written_at >= oldest_kept and used <= (limits.size or used):
            break
        if file.path.parent != file.run and is_in_use(file.path.parent):
            break  # a report is reading it, and no newer file may go in its place
        try:
            file.path.unlink(missing_ok=True)
        except OSError as error:
            log.error("old trace not deleted", file=str(file.path), cause=error.strerror)
            continue
        used, deleted = used - file.size, deleted + 1
        if file.run != own and _remove_if_spent(file.run):
            used -= described[file.run]
    if deleted:
        log.info("old traces deleted", files=deleted)


def _ended_runs(runs: Path) -> list[Path]:
    """Not those that somebody has renamed or linked here, nor those of `kiss run`."""
    found = []
    for run in runs.iterdir() if runs.is_dir() else ():
        with suppress(OSError):
            is_foreign = run.is_symlink() or (run / "nodes").exists()
            if _RUN_NAME.fullmatch(run.name) and not is_foreign and not is_in_use(run):
                found.append(run)
    return found


def _trace_files(run: Path) -> Iterator[_File]:
    segments = [segment_path(run, slots) for slots in list_segments(run)]
    for path in (*segments, run / PARQUET_NAME, run / STREAM_NAME):
        if path.is_file():
            status = path.stat()
            yield _File(status.st_mtime, path, status.st_size, run)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _remove_if_spent(run: Path) -> bool:
    """Remove a folder that has no trace left, unless it holds something of the user's."""
    with suppress(OSError):
        (run / PARQUET_NAME).rmdir()
    names = {path.name for path in run.iterdir()}
    if not names <= _DESCRIPTIONS:
        return False
    for name in names:
        (run / name).unlink()
    run.rmdir()
    return True
