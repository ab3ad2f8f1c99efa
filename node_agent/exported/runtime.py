"""An exported file, opened with onnxruntime alone."""

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from pydantic import ValidationError

from kiss_base.errors import InputError
from kiss_base.files import read_bytes
from node_agent.exported.description import FORMAT_VERSION, SETTINGS_KEY, VERSION_KEY, Description
from node_agent.learner.layout import (
    ACTIONS,
    OBSERVATION_SIZE,
    Floats,
    dropout_count,
    weight_count,
)

MAX_BYTES = 200_000_000


class ExportedNetwork:
    def __init__(self, path: Path) -> None:
        self._session = _open_session(path)
        self.description = _read_description(self._session, path)
        network = self.description.network
        self.history_shape = (1, network.history, OBSERVATION_SIZE)
        is_random = any(given.name == "noise" for given in self._session.get_inputs())
        self.noise_size = weight_count(network) + dropout_count(network) if is_random else 0
        try:
            trial = self.q_values(
                np.zeros(self.history_shape, np.float32), np.zeros(self.noise_size, np.float32)
            )
        except Exception:  # onnxruntime's errors share no narrower base
            raise InputError(f"{path} does not take the inputs that its metadata states") from None
        if trial.shape != (1, ACTIONS) or not np.isfinite(trial).all():
            raise InputError(f"{path} does not give two finite Q-values")

    @property
    def node_rules(self) -> dict[str, Any]:
        return self.description.node_rules

    def q_values(self, histories: Floats, noise: Floats) -> Floats:
        """Shaped (batch, 2). A file of mean weights takes no noise and ignores it."""
        inputs = (
            {"history": histories, "noise": noise} if self.noise_size else {"history": histories}
        )
        values: Floats = self._session.run(["q_values"], inputs)[0]
        return values


def _open_session(path: Path) -> Any:
    data = read_bytes(path, MAX_BYTES)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(
            data, options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
    except Exception:  # onnxruntime's errors share no narrower base
        raise InputError(f"{path} is damaged or is not an ONNX model") from None


def _read_description(session: Any, path: Path) -> Description:
    metadata = session.get_modelmeta().custom_metadata_map
    if VERSION_KEY not in metadata:
        raise InputError(f"{path} is an ONNX model, but not one that `kiss export` wrote")
    if metadata[VERSION_KEY] != str(FORMAT_VERSION):
        raise InputError(
            f"{path} has export format {metadata[VERSION_KEY]!r}, and this version of kiss-mac "
            f"reads format {FORMAT_VERSION}; upgrade it"
        )
    try:
        return Description.model_validate_json(metadata.get(SETTINGS_KEY, ""))
    except ValidationError as error:
        raise InputError(f"{path} has damaged metadata: {error.errors()[0]['msg']}") from None
