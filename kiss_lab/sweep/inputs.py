"""The files that a run reads. They are part of its identity, and travel with it to a cluster."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kiss_base.errors import InputError, attempting
from kiss_base.plugins import Plugins
from kiss_lab.settings.layers import Layer
from kiss_lab.settings.python_values import lives_only_here
from node_agent.settings.plugins import PLUGINS

MAX_INPUT_BYTES = 1_000_000_000


def file_digest(path: Path) -> str:
    with attempting(f"read {path}"):
        if path.exists() and not path.is_file():
            raise InputError(f"each run reads {path}, so it must be an ordinary file")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def relocated(layer: Layer, move: Callable[[Path], Path], prefix: str = "") -> Layer:
    """A copy of `layer` in which each file is where `move` says."""
    return {key: _relocated_value(prefix + key, value, move) for key, value in layer.items()}


def input_files(layer: Layer) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> Path:
        found.append(path)
        return path

    relocated(layer, note)
    return sorted(set(found))


def _relocated_value(key: str, value: Any, move: Callable[[Path], Path]) -> Any:
    if isinstance(value, dict) and key != "options":
        return relocated(value, move, f"{key}.")
    if isinstance(value, list) and key == "groups":
        return [relocated(group, move) for group in value]
    if isinstance(value, str) and key in ("traffic.file", "robust.weights"):
        return str(move(Path(value)))
    if isinstance(value, str) and key in PLUGINS:
        return _relocated_plugin(PLUGINS[key], value, move)
    return value


def _relocated_plugin(plugins: Plugins, name: str, move: Callable[[Path], Path]) -> str:
    name = plugins.canonical(name)
    module, _, class_name = name.rpartition(":")
    if module.endswith(".py"):
        return f"{move(Path(module))}:{class_name}"
    if plugins.is_file(name):
        return str(move(Path(name)))
    beside_the_user = Path(f"{module}.py").absolute()
    if module and not lives_only_here(name) and beside_the_user.is_file():
        return f"{move(beside_the_user)}:{class_name}"
    return name


def class_source(name: str, kind: str) -> Path | None:
    """Where a user's class is written, however it is installed."""
    plugins = PLUGINS[kind]
    if name in plugins.built_in or plugins.is_file(name):
        return None
    source = getattr(inspect.getmodule(plugins.load(name)), "__file__", None)
    return Path(source) if source and Path(source).is_file() else None
