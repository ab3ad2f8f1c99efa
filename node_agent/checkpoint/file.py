"""A node's whole state as one safetensors file: arrays as tensors, the rest as JSON."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from kiss_base.errors import InputError, RunError, attempting
from kiss_base.files import write_atomically
from node_agent.checkpoint.migration import from_format_1
from node_agent.settings import NodeSettings
from node_agent.settings.plugins import LEARNERS
from node_agent.station import Station
from node_agent.types import State

FILE_NAME = "checkpoint.safetensors"
FORMAT = "kiss-checkpoint"
FORMAT_VERSION = 2
MAX_BYTES = 2**31
_TENSOR = "$tensor"
_PLAIN = (int, float, str)


@dataclass(frozen=True)
class Checkpoint:
    node_id: str
    seed: int
    settings: NodeSettings
    state: State

    @property
    def features(self) -> dict[str, str]:
        """The formulation's, by name. Reading them here runs none of its code."""
        return dict(self.state["formulation"]["features"])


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
        parts = f"policy {station.settings.policy} or formulation {station.observer.name}"
        raise RunError(f"{parts} cannot be saved: {error}") from None
    # Another policy may hold infinities by design.
    return Snapshot(text, tensors, must_be_finite=station.settings.policy in LEARNERS)


def save_checkpoint(station: Station, path: Path) -> None:
    with attempting(f"save {path}", RunError):
        write_atomically(path, take_snapshot(station).serialise())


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
            if metadata["format_version"] not in ("1", str(FORMAT_VERSION)):
                raise InputError(
                    f"{path} has checkpoint format {metadata['format_version']!r}, and this "
                    f"version of kiss-mac reads up to format {FORMAT_VERSION}; upgrade it"
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if _digest(metadata["content"], tensors) != metadata["sha256"]:
            raise InputError(f"{path} is damaged: its checksum does not match")
        content = json.loads(metadata["content"])
        settings = NodeSettings.model_validate(content["settings"])
        state = _with_arrays(content["state"], tensors)
        if metadata["format_version"] == "1":
            state = from_format_1(state, settings)
        return Checkpoint(content["node_id"], content["seed"], settings, state)
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is damaged or is not a kiss checkpoint ({cause})") from None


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
