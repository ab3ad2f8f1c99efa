"""Finding a scenario or a sweep: a file of the user's, or one that ships with the package."""

import os
from pathlib import Path
from typing import Literal

from kiss_base.errors import InputError, suggestion

Kind = Literal["scenario", "sweep"]

_SHIPPED = Path(__file__).parents[1] / "scenarios"
_FOLDERS = {"scenario": _SHIPPED, "sweep": _SHIPPED / "sweeps"}
_COMMANDS = {"scenario": "kiss run", "sweep": "kiss sweep"}


def shipped(kind: Kind) -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in _FOLDERS[kind].glob("*.toml")))


def is_shipped(path: Path) -> bool:
    return path.is_relative_to(_SHIPPED)


def find_scenario(name: str, folder: Path = Path()) -> Path:
    return _find("scenario", "sweep", name, folder)


def find_sweep(name: str) -> Path:
    return _find("sweep", "scenario", name, Path())


def _find(kind: Kind, other: Kind, name: str, folder: Path) -> Path:
    """A file wins over a shipped name. A folder does not: it is often the last run's results."""
    path, known = folder / name, shipped(kind)
    folded = name.strip().lower().replace("_", "-")
    # Unlike Path's, these two do not raise on a name that is too long.
    exists, is_folder = os.path.exists(path), os.path.isdir(path)  # noqa: PTH110, PTH112
    if folded in known and (is_folder or not exists):
        return known[folded]
    if exists or Path(name).suffix or os.sep in name:
        return path  # reading it names what is wrong
    if folded in shipped(other):
        raise InputError(f"{folded} is a {other}, not a {kind}; use `{_COMMANDS[other]} {folded}`")
    hint = suggestion(folded, known) or "; `kiss scenarios` lists them"
    raise InputError(f"no file or shipped {kind} is called {name!r}{hint}")
