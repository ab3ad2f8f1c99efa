"""A private, temporary folder whose path leaves room for the name of a Unix socket."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kiss_base.errors import InputError

# A socket's path has at most 103 bytes on macOS and 107 on Linux. This leaves 35 for its name.
_LONGEST_PARENT = 53


@contextmanager
def socket_folder() -> Iterator[Path]:
    """In TMPDIR if its path is short and plain, and else in one of the system's own folders."""
    for parent in (tempfile.gettempdir(), os.environ.get("XDG_RUNTIME_DIR"), "/tmp", "/var/tmp"):
        if not parent or not parent.isascii() or len(parent) > _LONGEST_PARENT:
            continue
        try:
            folder = tempfile.TemporaryDirectory(prefix="kiss-", dir=parent)
        except OSError:
            continue
        with folder as name:
            yield Path(name)
        return
    raise InputError(
        "found no folder for the run's sockets; set TMPDIR to a writable one whose path has at "
        f"most {_LONGEST_PARENT} ASCII characters"
    )
