"""Where a run keeps its files. docs/formats.md describes them."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import make_folder, read_bytes, write_atomically
from kiss_lab.runs.radio_record import RADIO_NAME
from kiss_lab.settings.model import Settings
from node_agent.checkpoint import FILE_NAME as CHECKPOINT_NAME
from node_agent.checkpoint import Checkpoint, read_checkpoint
from node_agent.methods.robust import weights
from node_agent.settings.plugins import LEARNERS

SETTINGS_NAME = "settings.toml"
SUMMARY_NAME = "summary.json"
_TRACE_NAMES = ("trace.parquet", "trace.arrows")
_MAX_SUMMARY_BYTES = 2**24


def claim(folder: Path, settings: Settings, remedy: str = "choose another --out") -> None:
    """Make `folder` this run's, unless it holds anything already."""
    values = settings.model_dump(mode="json")
    kept = _take_weights(values)
    try:
        text = to_toml(values).encode()
    except UnicodeEncodeError as error:
        line = error.object.split("\n")[error.object.count("\n", 0, error.start)]
        raise InputError(f"{SETTINGS_NAME} holds only UTF-8, and this is not: {line}") from None
    make_folder(folder)
    with attempting(f"write in {folder}"), suppress(FileExistsError):
        if not any(folder.iterdir()):
            with (folder / SETTINGS_NAME).open("xb") as file:
                file.write(text)
            for name, data in kept.items():
                (folder / name).write_bytes(data)
            return
    raise InputError(f"{folder} is not empty, and a run never overwrites; {remedy}")


def _take_weights(values: dict[str, Any]) -> dict[str, bytes]:
    """Point the settings at copies of their schedulers' weights, and return those by name."""
    kept = {}
    for table in (values, *values["groups"]):
        robust = table.get("robust") or {}
        if robust.get("weights"):
            with suppress(InputError):  # a node that needs the file says what is wrong with it
                data = weights.encode(weights.read(Path(robust["weights"])))
                robust["weights"] = f"weights-{hashlib.sha256(data).hexdigest()[:8]}.safetensors"
                kept[robust["weights"]] = data
    return kept


@contextmanager
def replacing_run(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder. The run in it then takes the place of the one in `folder`.

    A run that fails leaves the earlier one whole. Files that are no part of a run stay.
    """
    has_trace = any((folder / name).exists() for name in _TRACE_NAMES)
    if not (has_trace and (folder / SETTINGS_NAME).is_file()):
        raise InputError(f"{folder} holds other files and no run, so it is not overwritten")
    with attempting(f"write in {folder}"):
        scratch = tempfile.TemporaryDirectory(prefix=".run-", dir=folder)
    with scratch:
        new, old = Path(scratch.name, "new"), Path(scratch.name, "old")
        yield new
        old.mkdir()
        for name in (SUMMARY_NAME, RADIO_NAME, "report", "nodes", *_TRACE_NAMES, SETTINGS_NAME):
            with suppress(FileNotFoundError):
                (folder / name).rename(old / name)
        for path in list(new.iterdir()):
            path.rename(folder / path.name)


def without_scratch(message: str, scratch: Path) -> str:
    """The error of a run in a folder that is then deleted. It must send nobody to a file there."""
    if f"{scratch}{os.sep}" not in message:
        return message
    cause = message.partition("; the trace is whole in ")[0].replace(f"{scratch}{os.sep}", "")
    return f"{cause}; the run's scratch files were removed"


def new_folder(parent: Path) -> Path:
    """Make a folder in `parent`, named for the time."""
    make_folder(parent)
    stamp = datetime.now().strftime("%Y%m%d-%H%M%S")
    folder, attempts = parent / stamp, count(2)
    while True:
        with attempting(f"write in {parent}"), suppress(FileExistsError):
            folder.mkdir()
            return folder
        folder = parent / f"{stamp}-{next(attempts)}"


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
    with attempting(f"write {path}", RunError):
        write_atomically(path, json.dumps(summary, indent=2).encode() + b"\n")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY_NAME
    with suppress(ValueError, RecursionError):
        summary = json.loads(read_bytes(path, _MAX_SUMMARY_BYTES))
        if isinstance(summary, dict):
            return summary
    raise InputError(f"{path} is damaged: it is not a JSON object")


def is_traceless_radio_run(folder: Path) -> bool:
    """Whether `kiss radio` of release 0.1.0 wrote the folder, which has no trace to measure."""
    if (folder / RADIO_NAME).exists():
        return False
    if any(folder.glob("nodes/*/bridge.log")):
        return True
    try:
        return "snr_db" in read_summary(folder)
    except InputError:
        return False


def natural_order(node_id: str) -> tuple[int, str]:
    """Sorts "2" before "10"."""
    return len(node_id), node_id


def checkpoints(folder: Path) -> dict[str, Path]:
    found = {path.parent.name: path for path in folder.glob(f"nodes/*/{CHECKPOINT_NAME}")}
    return {node_id: found[node_id] for node_id in sorted(found, key=natural_order)}


def learning_nodes(folder: Path) -> Iterator[Checkpoint]:
    """Those that hold a network, in the order of their ids, each read when it is asked for."""
    for path in checkpoints(folder).values():
        checkpoint = read_checkpoint(path)
        if checkpoint.settings.policy == "kiss":
            yield checkpoint


def open_checkpoint(source: Path, node_id: str | None = None) -> Checkpoint:
    """From a file, a state folder, or a run folder, whose default is its first learning node."""
    path = source / CHECKPOINT_NAME if source.is_dir() else source
    if source.is_dir() and not path.exists():
        found = checkpoints(source)
        if not found and (source / SETTINGS_NAME).is_file():
            kind = "a run of `kiss radio`" if is_traceless_radio_run(source) else "a run folder"
            raise InputError(
                f"{source} is {kind}, but holds no checkpoint; its nodes have not saved one, or "
                "they keep it in their own --state-dir"
            )
        if not found:
            raise InputError(f"{source} holds no checkpoint; is it a run folder or a state folder?")
        if node_id is None:
            nodes = map(read_checkpoint, found.values())
            first = next((each for each in nodes if each.settings.policy in LEARNERS), None)
            if first is None:
                raise InputError(f"no node of {source} ran the kiss policy, so none has a network")
            return first
        if node_id not in found:
            some = ", ".join(list(found)[:20])
            raise InputError(f"{source} has no node {node_id!r}; its nodes include {some}")
        path = found[node_id]
    checkpoint = read_checkpoint(path)
    if node_id not in (None, checkpoint.node_id):
        raise InputError(f"{source} is of node {checkpoint.node_id}, not {node_id}")
    return checkpoint
