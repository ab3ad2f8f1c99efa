"""What the user gave: a file, then the KISS_* environment, then flags, as nested dictionaries.

pydantic-settings cannot do this job. It passes over a misspelt KISS_* variable in silence, and
reads values as JSON where --set reads TOML. It also hands back one checked model, whereas the
preset, the groups and the warnings all need what the user gave, apart from the defaults.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from channel_emulator.media.positions_file import read_positions
from kiss_base.errors import InputError
from kiss_base.files import read_text
from kiss_lab.settings.keys import check_key, is_text
from kiss_lab.settings.nested import Layer as Layer
from kiss_lab.settings.nested import merge as merge
from kiss_lab.settings.python_values import plain
from kiss_lab.settings.stored import chosen, is_stored
from node_agent.settings.plugins import PLUGINS

MAX_FILE_BYTES = 1_000_000
ENVIRONMENT_PREFIX = "KISS_"


def gather(
    file: Path | None = None,
    flags: Mapping[str, Any] | None = None,
    assignments: Sequence[str] = (),
) -> Layer:
    """Later sources win. `flags` has dotted keys, and None for a flag that was not given."""
    return overridden({} if file is None else read_scenario(file), flags or {}, assignments)


def overridden(given: Layer, flags: Mapping[str, Any], assignments: Sequence[str]) -> Layer:
    for name, text in sorted(os.environ.items()):
        if name.startswith(ENVIRONMENT_PREFIX):
            key = name.removeprefix(ENVIRONMENT_PREFIX).lower().replace("__", ".")
            try:
                given = with_value(given, key, parse_value(key, text))
            except InputError as error:
                raise InputError(f"environment variable {name}: {error}") from None
    for key, value in flags.items():
        if value is not None:
            given = with_value(given, key, value)
    for key, text in split_assignments("--set", assignments):
        given = with_value(given, key, parse_value(key, text))
    return given


def split_assignments(flag: str, assignments: Sequence[str]) -> Iterator[tuple[str, str]]:
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{flag} {assignment!r} is not of the form KEY=VALUE")
        yield key.strip(), text.strip()


def read_toml(path: Path) -> Layer:
    text = read_text(path, MAX_FILE_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        # Escaped, as the cause is often a character that looks like another.
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = f": {lines[int(place[1]) - 1][:80]!a}" if place else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from None
    except RecursionError:
        raise InputError(f"{path} nests its values too deeply") from None


def read_scenario(path: Path) -> Layer:
    return as_scenario(read_toml(path), path.parent)


def as_scenario(content: Layer, folder: Path) -> Layer:
    layer = normalised(content, folder)
    return chosen(layer) if is_stored(layer) else layer


def normalised(layer: Layer, folder: Path) -> Layer:
    """`traffic = "low"` spelt out, and file names made to count from `folder`."""
    layer = dict(layer)
    if isinstance(layer.get("traffic"), str):
        layer["traffic"] = {"kind": layer["traffic"]}
    for key, plugins in PLUGINS.items():
        *sections, leaf = key.split(".")
        table = layer.get(sections[0]) if sections else layer
        name = table.get(leaf) if isinstance(table, dict) else None
        if isinstance(name, str) and plugins.is_file(name.strip()):
            # A space in front is a slip, unless the file's name does start with one.
            is_there = os.path.exists(folder / name.rstrip())  # noqa: PTH110 - Path's can raise
            path = str((folder / (name.rstrip() if is_there else name.strip())).absolute())
            layer = merge(layer, {sections[0]: {leaf: path}} if sections else {leaf: path})
    for name, key in (("traffic", "file"), ("robust", "weights")):
        table = layer.get(name)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            layer[name] = table | {key: str((folder / table[key]).absolute())}
    match layer.get("channel"):
        # Read at once, so that a run folder and a sweep hold the positions and need no file.
        case {"geometry": {"positions": str(name)}}:
            positions = read_positions(folder / name)
            layer = merge(layer, {"channel": {"geometry": {"positions": positions}}})
    if isinstance(layer.get("groups"), list):
        layer["groups"] = [
            normalised(group, folder) if isinstance(group, dict) else group
            for group in layer["groups"]
        ]
    return layer


def with_values(layer: Layer, settings: object) -> Layer:
    """A copy of `layer` with the settings that a Python program gave, if any."""
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings must be a dict, not {type(settings).__name__}")
    for key, value in (settings or {}).items():
        layer = with_value(layer, str(key), value)
    return layer


def with_value(layer: Layer, key: str, value: Any) -> Layer:
    """A copy of `layer` with one dotted key set. `groups.0.nodes` reaches into a group."""
    check_key(key)
    path, value = key.split("."), plain(value)
    if path[0] == "groups" and len(path) > 2:
        groups, index = layer.get("groups"), int(path[1])
        if not (isinstance(groups, list) and index < len(groups) and type(groups[index]) is dict):
            raise InputError(f"{key}: the scenario has no group {index}; they count from 0")
        changed = merge(groups[index], nested(path[2:], value))
        return layer | {"groups": [*groups[:index], changed, *groups[index + 1 :]]}
    return merge(layer, nested(path, value))


def nested(path: Sequence[str], value: Any, folder: Path = Path()) -> Layer:
    for name in reversed(path):
        value = {name: value}
    return normalised(value, folder)


def parse_value(key: str, text: str) -> Any:
    """A TOML value if it is one, else the text itself, so that names need no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    return text if is_text(key) and not isinstance(value, str) else value
