"""An exported file, opened with onnxruntime alone."""

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from pydantic import ValidationError

from kiss_base.errors import InputError
from kiss_base.files import read_bytes
from node_agent.exported.description import FORMAT_VERSION, SETTINGS_KEY, VERSION_KEY, Description
from node_agent.learner.layout import ACTIONS, Floats, dropout_count, weight_count

MAX_BYTES = 200_000_000


class ExportedNetwork:
    def __init__(self, path: Path, data: bytes | None = None) -> None:
        self._path, self.data = path, data or read_bytes(path, MAX_BYTES)
        self._session = _open_session(self.data, path)
        self.description = _read_description(self._session, path)
        network, inputs = self.description.network, len(self.description.features)
        self.history_shape = (1, network.history, inputs)
        is_random = any(given.name == "noise" for given in self._session.get_inputs())
        self.noise_size = weight_count(network, inputs) + dropout_count(network) if is_random else 0
        try:
            trial = self.q_values(
                np.zeros(self.history_shape, np.float32), np.zeros(self.noise_size, np.float32)
            )
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(
                f"{path} does not take the inputs that its metadata states: {_reason(error)}"
            ) from None
        if trial.shape != (1, ACTIONS) or not np.isfinite(trial).all():
            raise InputError(f"{path} does not give two finite Q-values")

    def __reduce__(self) -> tuple[type, tuple[Path, bytes]]:
        """A session cannot be copied, so a copy opens its own on the same bytes."""
        return type(self), (self._path, self.data)

    def q_values(self, histories: Floats, noise: Floats) -> Floats:
        """Shaped (batch, 2). A file of mean weights takes no noise and ignores it."""
        inputs = (
            {"history": histories, "noise": noise} if self.noise_size else {"history": histories}
        )
        values: Floats = self._session.run(["q_values"], inputs)[0]
        return values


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
    if metadata[VERSION_KEY] not in ("1", str(FORMAT_VERSION)):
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
