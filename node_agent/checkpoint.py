"""A node's whole state as one safetensors file: arrays as tensors, the rest as JSON."""

import hashlib
import json
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from kiss_base.errors import InputError, RunError
from kiss_base.files import write_atomically
from kiss_base.logs import log
from node_agent.policies.base import State
from node_agent.policies.registry import BUILT_IN
from node_agent.settings import NodeSettings
from node_agent.station import Station

FILE_NAME = "checkpoint.safetensors"
FORMAT = "kiss-checkpoint"
FORMAT_VERSION = 1
MAX_BYTES = 2**31
_TENSOR = "$tensor"
_PLAIN = (int, float, str)
_FIRST_VALUES = (
    "learner.epsilon",
    "learner.initial_std_ratio",
    "learner.initial_std_floor",
    "mac.pacing.first_interval",
    "dlma.epsilon",
)


@dataclass(frozen=True)
class Checkpoint:
    node_id: str
    seed: int
    settings: NodeSettings
    state: State


@dataclass(frozen=True)
class Snapshot:
    """A copy of a station's state. Taking it is quick, and any thread may write it."""

    text: str
    tensors: dict[str, NDArray[Any]]
    must_be_finite: bool

    def serialise(self) -> bytes:
        for name, tensor in self.tensors.items() if self.must_be_finite else ():
            if not np.isfinite(tensor).all():
                raise RunError(f"learning diverged: {name} is not finite, so it was not saved")
        metadata = {
            "format": FORMAT,
            "format_version": str(FORMAT_VERSION),
            "content": self.text,
            "sha256": _digest(self.text, self.tensors),
        }
        return safetensors.numpy.save(self.tensors, metadata)


def take_snapshot(station: Station) -> Snapshot:
    tensors: dict[str, NDArray[Any]] = {}
    content = {
        "node_id": station.node_id,
        "seed": station.seed,
        "settings": station.settings.model_dump(mode="json"),
        "state": _without_arrays(station.save(), "state", tensors),
    }
    try:
        text = json.dumps(content)
    except TypeError as error:
        raise RunError(f"policy {station.settings.policy} cannot be saved: {error}") from None
    # Another policy may hold infinities by design.
    return Snapshot(text, tensors, must_be_finite=station.settings.policy == "kiss")


def serialise(station: Station) -> bytes:
    return take_snapshot(station).serialise()


def save_checkpoint(station: Station, path: Path) -> None:
    try:
        write_atomically(path, serialise(station))
    except OSError as error:
        raise RunError(f"cannot save {path}: {error.strerror}") from None


def read_checkpoint(path: Path) -> Checkpoint:
    if not path.is_file():
        raise InputError(f"cannot read {path}: no such file")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{path} is not a kiss checkpoint")
            if metadata["format_version"] != str(FORMAT_VERSION):
                raise InputError(
                    f"{path} has checkpoint format {metadata['format_version']!r}, and this "
                    f"version of kiss-mac reads format {FORMAT_VERSION}; upgrade it"
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if _digest(metadata["content"], tensors) != metadata["sha256"]:
            raise InputError(f"{path} is damaged: its checksum does not match")
        content = json.loads(metadata["content"])
        return Checkpoint(
            content["node_id"],
            content["seed"],
            NodeSettings.model_validate(content["settings"]),
            _with_arrays(content["state"], tensors),
        )
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is damaged or is not a kiss checkpoint ({cause})") from None


def resume(station: Station, checkpoint: Checkpoint, path: Path) -> None:
    """Put a checkpoint, read from `path`, into a station that it fits."""
    saved, wanted = checkpoint.settings, station.settings
    must_match: dict[str, tuple[object, object]] = {
        "id": (checkpoint.node_id, station.node_id),
        "policy": (saved.policy, wanted.policy),
        "traffic.kind": (saved.traffic.kind, wanted.traffic.kind),
    }
    if saved.policy == "kiss":
        for key, value in saved.network:
            must_match[f"network.{key}"] = (value, getattr(wanted.network, key))
    # These decide what the observations mean, so what was learned from them would mislead.
    before, now = saved.mac.pacing, wanted.mac.pacing
    meaning: dict[str, tuple[object, object]] = {
        "mac.pacing.enabled": (before.enabled, now.enabled)
    }
    if before.enabled:
        meaning["mac.pacing.scale"] = (before.scale, now.scale)
    if saved.policy == "kiss":
        must_match |= meaning
    for key, (old, new) in must_match.items():
        if old != new:
            raise InputError(
                f"{path} was saved with {key} = {old}, not {new}; "
                "use the same settings or another --state-dir"
            )
    try:
        station.restore(checkpoint.state)
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be resumed: {error}") from None
    for key, (old, new) in meaning.items():
        if old != new and saved.policy not in BUILT_IN:
            log.warning(f"{key} was {old} and is now {new}, so observation.idle changes meaning")
    for key in _FIRST_VALUES:
        if attrgetter(key)(saved) != attrgetter(key)(wanted):
            log.warning(f"{key} has no effect: it is a first value, and {path} was resumed")


def _digest(text: str, tensors: dict[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tensor.shape}".encode())
        digest.update(np.ascontiguousarray(tensor).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _without_arrays(value: Any, name: str, tensors: dict[str, NDArray[Any]]) -> Any:
    if isinstance(value, np.ndarray):
        tensors[name] = np.array(value, order="C")
        return {_TENSOR: name}
    if isinstance(value, dict):
        return {key: _without_arrays(item, f"{name}/{key}", tensors) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [
            item if type(item) in _PLAIN else _without_arrays(item, f"{name}/{index}", tensors)
            for index, item in enumerate(value)
        ]
    return value.item() if isinstance(value, np.generic) else value


def _with_arrays(value: Any, tensors: dict[str, NDArray[Any]]) -> Any:
    if isinstance(value, list):
        return [_with_arrays(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if _TENSOR in value:
        return tensors[value[_TENSOR]]
    return {key: _with_arrays(item, tensors) for key, item in value.items()}
