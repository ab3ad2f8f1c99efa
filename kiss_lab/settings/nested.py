"""Settings as nested dictionaries, before they are checked."""

from collections.abc import Mapping
from typing import Any

from kiss_base.errors import InputError

Layer = dict[str, Any]

MAX_DEPTH = 20


def merge(*layers: Mapping[str, Any]) -> Layer:
    merged: Layer = {}
    for layer in layers:
        for key, value in layer.items():
            below = merged.get(key)
            both_tables = isinstance(value, dict) and isinstance(below, dict)
            merged[key] = merge(merged[key], value) if both_tables else value
    return merged


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every value by its dotted key."""
    if prefix.count(".") > MAX_DEPTH:
        raise InputError(f"{prefix[:60]}... nests its values too deeply")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


def differences(layer: Mapping[str, Any], base: Mapping[str, Any]) -> Layer:
    """The part of `layer` that would change `base`."""
    found: Layer = {}
    for key, value in layer.items():
        below = base.get(key)
        if isinstance(value, dict) and isinstance(below, dict):
            if inner := differences(value, below):
                found[key] = inner
        elif value != below or isinstance(value, bool) != isinstance(below, bool):
            found[key] = value
    return found
