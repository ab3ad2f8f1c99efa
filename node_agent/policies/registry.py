"""From a policy's name to its class."""

import importlib
import inspect
import sys
from importlib.metadata import entry_points
from pathlib import Path

from kiss_base.errors import InputError, suggestion
from node_agent.policies.base import Policy

ENTRY_POINT_GROUP = "kiss_mac.policies"

BUILT_IN = {
    "kiss": "node_agent.policies.kiss:KissPolicy",
    "p-aloha": "node_agent.policies.aloha:PAloha",
    "eb-aloha": "node_agent.policies.aloha:EbAloha",
}
_BY_SUFFIX = {
    ".onnx": "node_agent.policies.exported:ExportedPolicy",
    ".json": "node_agent.policies.table:TablePolicy",
}


def canonical_name(name: str) -> str:
    """Built-in names are read whatever their case; paths and classes are left alone."""
    folded = name.strip().lower().replace("_", "-")
    return folded if folded in BUILT_IN else name.strip()


def is_file_policy(name: str) -> bool:
    return Path(name).suffix.lower() in _BY_SUFFIX


def policy_class(name: str) -> type[Policy]:
    target = BUILT_IN.get(name) or _BY_SUFFIX.get(Path(name).suffix.lower())
    if target is not None:
        return _load(target)
    if ":" in name:
        # A console script, unlike `python`, does not look in the current folder.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        return _load(name)
    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name in installed:
        return _load(installed[name])
    known = [*BUILT_IN, *installed]
    choices = f"; use one of {', '.join(known)}, FILE.onnx or module:Class"
    raise InputError(f"unknown policy {name!r}{suggestion(name, known) or choices}")


def _load(target: str) -> type[Policy]:
    module_name, _, class_name = target.partition(":")
    try:
        found = getattr(importlib.import_module(module_name.removesuffix(".py")), class_name)
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise InputError(f"cannot load policy {target}: {type(error).__name__}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"policy {target} is not a subclass of node_agent.Policy")
    if inspect.isabstract(found):
        raise InputError(f"policy {target} does not define choose()")
    return found
