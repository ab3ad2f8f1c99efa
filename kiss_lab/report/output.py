"""Writing a set of finished files."""

from collections.abc import Mapping
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.files import make_folder, write_atomically


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    make_folder(folder)
    for name, data in files.items():
        try:
            write_atomically(folder / name, data)
        except OSError as error:
            raise InputError(f"cannot write {folder / name}: {error.strerror}") from None
