"""The two files of an export: the model, and its description beside it."""

import json
import os
from pathlib import Path

import onnx

from kiss_base.errors import InputError
from kiss_base.files import read_text, write_together
from kiss_base.logs import log
from node_agent.exported.description import DESCRIPTION_FORMAT, DESCRIPTION_KEY

_MAX_DESCRIPTION_BYTES = 1_000_000


def description_path(model: Path) -> Path:
    """NAME.json, or NAME.onnx.json where that is some other file, which is never replaced."""
    usual, spare = model.with_suffix(".json"), model.with_name(f"{model.name}.json")
    for path in (usual, spare):
        if _is_description(path):
            return path
    if not os.path.lexists(usual):
        return usual
    if os.path.lexists(spare):
        raise InputError(
            f"the description of {model} has no place: {usual} and {spare} are other files; "
            "choose another name"
        )
    log.warning(f"{usual} is not the description of an export, so it is kept", instead=str(spare))
    return spare


def write_export(model: onnx.ModelProto, path: Path, description: Path) -> None:
    text = next(entry.value for entry in model.metadata_props if entry.key == DESCRIPTION_KEY)
    write_together({path: model.SerializeToString(), description: f"{text}\n".encode()})


def _is_description(path: Path) -> bool:
    try:
        content = path.is_file() and json.loads(read_text(path, _MAX_DESCRIPTION_BYTES))
    except (InputError, OSError, ValueError, RecursionError):
        return False
    return isinstance(content, dict) and content.get("format") == DESCRIPTION_FORMAT
