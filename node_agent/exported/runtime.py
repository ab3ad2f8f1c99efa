"""An exported file, opened with onnxruntime alone."""

import json
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from pydantic import ValidationError

from kiss_base.errors import InputError
from kiss_base.files import read_bytes
from node_agent.exported.description import (
    DESCRIPTION_KEY,
    FORMAT_VERSION,
    SETTINGS_KEY,
    VERSION_KEY,
    Description,
)
from node_agent.learner.layout import ACTIONS, Floats
from node_agent.types import MISSED

MAX_BYTES = 200_000_000


class ExportedNetwork:
    """A plain file answers `q_values`, and a stateful one `step`."""

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        self._path, self.data = path, data or read_bytes(path, MAX_BYTES)
        self._session = _open_session(self.data, path)
        about = self.description = _read_description(self._session, path)
        self.history_shape = (1, about.network.history, len(about.features))
        shapes = {given.name: given.shape for given in self._session.get_inputs()}
        try:
            if about.stateful:
                self.state_size, self.noise_size = _size(shapes, "state"), _size(shapes, "noise")
                _, trial = self.step(_zeros(self.state_size), MISSED, 1, _zeros(self.noise_size))
                expected, promise = trial.shape == (self.state_size,), "a usable next state"
            else:
                is_random = "noise" in shapes
                self.noise_size = about.noise_size(len(about.features)) * is_random
                trial = self.q_values(_zeros(*self.history_shape), _zeros(self.noise_size))
                expected, promise = trial.shape == (1, ACTIONS), "two finite Q-values"
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(
                f"{path} does not take the inputs that its metadata states: {_reason(error)}"
            ) from None
        if not expected or not np.isfinite(trial).all():
            raise InputError(f"{path} does not give {promise}")

    def __reduce__(self) -> tuple[type, tuple[Path, bytes]]:
        """A session cannot be copied, so a copy opens its own on the same bytes."""
        return type(self), (self._path, self.data)

    @cached_property
    def state_parts(self) -> dict[str, slice]:
        described = json.loads(self._session.get_modelmeta().custom_metadata_map[DESCRIPTION_KEY])
        return {name: slice(*span.values()) for name, span in described["state_parts"].items()}

    def q_values(self, histories: Floats, noise: Floats) -> Floats:
        """Shaped (batch, 2). A file of mean weights takes no noise and ignores it."""
        inputs = (
            {"history": histories, "noise": noise} if self.noise_size else {"history": histories}
        )
        values: Floats = self._session.run(["q_values"], inputs)[0]
        return values

    def step(self, state: Floats, result: int, buffer: int, noise: Floats) -> tuple[bool, Floats]:
        """Whether to transmit in the coming slot, and the next state."""
        inputs = {
            "state": state,
            "result": np.array([result], np.int64),
            "buffer": np.array([buffer], np.int64),
            "noise": noise,
        }
        transmit, next_state = self._session.run(["transmit", "next_state"], inputs)
        return bool(transmit[0]), next_state


def _size(shapes: dict[str, list[Any]], name: str) -> int:
    match shapes.get(name):
        case [int(size)] if 0 < size <= MAX_BYTES // 4:
            return size
    raise ValueError(f"{name} is not a vector of 1 to {MAX_BYTES // 4:,} values")


def _zeros(*shape: int) -> Floats:
    return np.zeros(shape, np.float32)


def _open_session(data: bytes, path: Path) -> Any:
    try:
        return _new_session(data)
    except Exception as error:  # onnxruntime's errors share no narrower base
        refusal = error
    try:
        return _new_session(_with_named_nodes(data))
    except _NotAModelError:
        raise InputError(f"{path} is damaged or is not an ONNX model: {_reason(refusal)}") from None
    except Exception as error:
        version = onnxruntime.__version__
        raise InputError(f"onnxruntime {version} cannot load {path}: {_reason(error)}") from None


@lru_cache(maxsize=2)  # a session keeps no state, so the nodes of one process can share it
def _new_session(data: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(
        data, options, providers=["CPUExecutionProvider"], enable_fallback=False
    )


class _NotAModelError(Exception):
    pass


def _with_named_nodes(data: bytes) -> bytes:
    """Release 0.1.0 left its nodes unnamed, which onnxruntime 1.20 and 1.21 refuse."""
    import onnx

    try:
        model = onnx.load_model_from_string(data)
    except Exception:  # protobuf's error, from a package that only onnx depends on
        raise _NotAModelError from None
    if not model.HasField("graph"):
        raise _NotAModelError
    for index, node in enumerate(model.graph.node):
        node.name = node.name or f"unnamed_{index}"
    return bytes(model.SerializeToString())


def _reason(error: Exception) -> str:
    return " ".join(str(error).split()).removeprefix("[ONNXRuntimeError] : ")[:1000]


def _read_description(session: Any, path: Path) -> Description:
    metadata = session.get_modelmeta().custom_metadata_map
    if VERSION_KEY not in metadata:
        raise InputError(f"{path} is an ONNX model, but not one that `kiss export` wrote")
    if metadata[VERSION_KEY] not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"{path} has export format {metadata[VERSION_KEY]!r}, and this version of kiss-mac "
            f"reads up to format {FORMAT_VERSION}; upgrade it"
        )
    try:
        return Description.model_validate_json(metadata.get(SETTINGS_KEY, ""))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, (SETTINGS_KEY, *problem["loc"])))[:100]
        raise InputError(f"{path} has damaged metadata: {place}: {problem['msg']}") from None
