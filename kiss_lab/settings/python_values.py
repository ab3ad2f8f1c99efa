"""What a Python program passes as a setting, turned into what a TOML file would hold."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from kiss_base.errors import InputError
from kiss_base.plugins import class_name
from kiss_lab.settings.nested import MAX_DEPTH
from node_agent import Formulation, Policy, TrafficSource
from node_agent.settings.plugins import FORMULATIONS, POLICIES

_MAX_ITEMS = 1_000_000


def plain(value: Any, depth: int = 0) -> Any:
    """Paths become text, classes their names, and numpy values, tuples and ranges Python's own."""
    if depth > MAX_DEPTH:
        raise InputError("a setting nests its values too deeply")
    if isinstance(value, type):
        return class_name(value, __name__, POLICIES, FORMULATIONS)
    for base, kind in (Policy, "policy"), (Formulation, "formulation"), (TrafficSource, "traffic"):
        if isinstance(value, base):
            name = type(value).__name__
            raise InputError(f"each node makes its own {kind}; pass the class {name}")
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if hasattr(value, "tolist") and not getattr(value, "ndim", 1):
        number = value.tolist()
        # By way of its shortest text, float32(0.1) stays 0.1.
        return float(str(value)) if type(number) is float else number
    if isinstance(value, Mapping):
        return {plain(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str | bytes):
        if len(value) > _MAX_ITEMS:
            raise InputError(f"a list of {len(value):,} values is past the limit of {_MAX_ITEMS:,}")
        items = [plain(item, depth + 1) for item in value]
        return sorted(items, key=str) if isinstance(value, set | frozenset) else items
    return value


def lives_only_here(name: str) -> bool:
    """Whether module:Class names a class that another process could not import."""
    return name.rpartition(":")[0] in ("__main__", __name__)
