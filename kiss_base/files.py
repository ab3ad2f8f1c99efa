"""Reading the text that users write, and writing files so that a crash loses nothing."""

import codecs
import errno
import fcntl
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from kiss_base.errors import InputError, attempting
from kiss_base.logs import log

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Accented letters and punctuation in UTF-8, which Windows-1252 would turn into nonsense.
_SURELY_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """A user's file, or an InputError that says why not."""
    with attempting(f"read {path}"), path.open("rb") as file:
        too_big = os.fstat(file.fileno()).st_size > max_bytes
        data = b"" if too_big else file.read(max_bytes + 1)
    if too_big or len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return data


def read_text(path: Path, max_bytes: int) -> str:
    return decode_text(read_bytes(path, max_bytes), path)


def decode_text(data: bytes, path: Path) -> str:
    """A user's text, with every line ending as a newline.

    It is UTF-8, or whatever a byte-order mark declares, or else Windows-1252, with a warning.
    """
    text = _decode(data, path)
    if "\0" in text:
        raise InputError(
            f"{path} is binary, or UTF-16 with no byte-order mark; save it as UTF-8 text"
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: Path) -> str:
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        return data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        line, encoding = len(data[: error.start + 1].splitlines()), error.encoding
    if not (declared or b"\0" in data or _SURELY_UTF8.search(data)):
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            _warn_of_guess(path, line, data.splitlines()[line - 1].decode("cp1252")[:120])
            return text
    raise InputError(f"{path}, line {line}: not {encoding.upper()} text; save the file as UTF-8")


@lru_cache(maxsize=64)  # a command may read a file several times
def _warn_of_guess(path: Path, line: int, reading: str) -> None:
    """Nothing in a file tells one code page from another, so the user sees how it was read."""
    log.warning(
        "not UTF-8, so read as Windows-1252; if this line looks wrong, save the file as UTF-8",
        file=str(path),
        line=line,
        reading=reading,
    )


def check_writable(path: Path, *, folder: bool = False, parents: bool = True) -> None:
    """Raise an InputError now if the file, or the `folder`, could not be written after the work.

    With `parents`, folders on the way may be missing, as the writer makes them. Nothing is left
    behind. A folder is tried with a byte of data, which also finds a full disk.
    """
    try:
        nearest = next(place for place in (path, *path.parents) if _is_there(place))
        missing = path.relative_to(nearest).parts
        if not missing and not folder:
            if path.is_dir():
                raise _os_error(errno.EISDIR)
            nearest = path.parent
        if len(missing) > 1 and not parents:
            raise _os_error(errno.ENOENT)
        if not all(_fits(name, nearest) for name in missing):
            raise _os_error(errno.ENAMETOOLONG)
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as trial:
            trial.write(b"\0")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None


def _is_there(path: Path) -> bool:
    """Unlike `Path.exists`, this raises for a name that could never be there."""
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    return True


def _os_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def _fits(name: str, folder: Path) -> bool:
    longest = os.pathconf(folder, "PC_NAME_MAX")
    return longest < 0 or len(os.fsencode(name)) <= longest


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write. It takes the place of `path` whole, or not at all."""
    scratch = path.parent / f".{path.name}.partial"
    if not _fits(scratch.name, path.parent):
        scratch = path.parent / f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()}.partial"
    try:
        yield scratch
        _sync(scratch)
        scratch.replace(path)
        _sync(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def write_together(files: Mapping[Path, bytes]) -> None:
    """No file takes its place until all are written, so a full disk changes none of them."""
    with ExitStack() as written:
        for path, data in files.items():
            written.enter_context(attempting(f"write {path}"))
            written.enter_context(replacing(path)).write_bytes(data)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def exclusive(lock: Path, taken: str) -> Iterator[None]:
    """Hold a lock file, or raise InputError(taken). The kernel frees it if the holder dies."""
    with attempting(f"write in {lock.parent}"):
        file = lock.open("a")
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(taken) from None
        yield


def make_folder(path: Path) -> None:
    with attempting(f"make the folder {path}"):
        path.mkdir(parents=True, exist_ok=True)
