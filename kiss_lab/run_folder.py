"""Where a run keeps its files. docs/formats.md describes them."""

import json
from collections.abc import Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from kiss_base.errors import InputError, RunError
from kiss_base.files import make_folder, write_atomically
from kiss_lab.settings.model import Settings
from node_agent.checkpoint import FILE_NAME as CHECKPOINT_NAME
from slot_protocol import is_node_id

SETTINGS_NAME = "settings.toml"
SUMMARY_NAME = "summary.json"


def claim(folder: Path, settings: Settings) -> None:
    """Make `folder` this run's, unless it holds anything already."""
    make_folder(folder)
    taken = InputError(f"{folder} is not empty, and a run never overwrites; choose another --out")
    try:
        if any(folder.iterdir()):
            raise taken
        with (folder / SETTINGS_NAME).open("x", encoding="utf-8") as file:
            file.write(to_toml(settings.model_dump(mode="json")))
    except FileExistsError:
        raise taken from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None


def new_folder(parent: Path) -> Path:
    """Make a folder in `parent`, named for the time."""
    make_folder(parent)
    stamp = datetime.now().strftime("%Y%m%d-%H%M%S")
    for attempt in count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"cannot write in {parent}: {error.strerror}") from None
        break
    return folder


def to_toml(values: Mapping[str, Any]) -> str:
    return tomli_w.dumps(_without_unset(values))


def _without_unset(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_unset(item) for key, item in value.items() if item is not None}
    return [_without_unset(item) for item in value] if isinstance(value, list) else value


def node_folder(folder: Path, node_id: str) -> Path:
    return folder / "nodes" / node_id


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    path = folder / SUMMARY_NAME
    try:
        write_atomically(path, json.dumps(summary, indent=2).encode() + b"\n")
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def natural_order(node_id: str) -> tuple[int, str]:
    """Sorts "2" before "10"."""
    return len(node_id), node_id


def checkpoints(folder: Path) -> dict[str, Path]:
    found = {path.parent.name: path for path in folder.glob(f"nodes/*/{CHECKPOINT_NAME}")}
    return {node_id: found[node_id] for node_id in sorted(found, key=natural_order)}


def find_checkpoint(source: Path, node_id: str | None) -> Path:
    """The checkpoint meant by a file, a state folder, or a run folder (its first node's)."""
    if not source.is_dir():
        return source
    if (source / CHECKPOINT_NAME).exists():
        return source / CHECKPOINT_NAME
    found = checkpoints(source)
    if not found:
        raise InputError(f"{source} holds no checkpoint; is it a run folder or a state folder?")
    if node_id is None:
        return next(iter(found.values()))
    if not is_node_id(node_id) or node_id not in found:
        some = ", ".join(list(found)[:20])
        raise InputError(f"{source} has no node {node_id!r}; its nodes include {some}")
    return found[node_id]
