"""From a policy's name to its class."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, suggestion
from node_agent.policies.base import Policy

ENTRY_POINT_GROUP = "kiss_mac.policies"

BUILT_IN = {
    "kiss": "node_agent.policies.kiss:KissPolicy",
    "p-aloha": "node_agent.policies.aloha:PAloha",
    "eb-aloha": "node_agent.policies.aloha:EbAloha",
    "pseudo-bayesian": "node_agent.policies.pseudo_bayesian:PseudoBayesian",
    "paced-aloha": "node_agent.policies.paced:PacedAloha",
    "aloha-q": "node_agent.policies.aloha_q:AlohaQ",
    "tdma": "node_agent.policies.tdma:Tdma",
    "dlma": "node_agent.policies.dlma:Dlma",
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
    """Whether the name starts with a path: FILE.onnx, FILE.json or FILE.py:Class."""
    return Path(name).suffix.lower() in _BY_SUFFIX or name.rpartition(":")[0].endswith(".py")


def policy_class(name: str) -> type[Policy]:
    target = BUILT_IN.get(name) or _BY_SUFFIX.get(Path(name).suffix.lower())
    if target is not None:
        return _load(target)
    if ":" in name:
        # A console script, unlike `python`, does not look in the current folder.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        return _load(name)
    if name.endswith(".py"):
        raise InputError(f"policy {name} does not name a class; write {name}:Class")
    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name in installed:
        return _load(installed[name])
    known = [*BUILT_IN, *installed]
    choices = f"; use one of {', '.join(known)}, FILE.onnx or module:Class"
    raise InputError(f"unknown policy {name!r}{suggestion(name, known) or choices}")


def _load(target: str) -> type[Policy]:
    module_name, _, class_name = target.rpartition(":")
    try:
        found = getattr(_import(module_name), class_name)
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise InputError(f"cannot load policy {target}: {describe_exception(error)}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"policy {target} is not a subclass of node_agent.Policy")
    if inspect.isabstract(found):
        raise InputError(f"policy {target} does not define choose()")
    return found


def _import(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = Path(name).resolve()
    # Named for its path, so that a file called random.py hides nothing.
    unique = f"_kiss_policy_{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
    if unique not in sys.modules:
        spec = importlib.util.spec_from_file_location(unique, path)
        assert spec is not None
        assert spec.loader is not None
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # for the modules beside it
        sys.modules[unique] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[unique])
        except BaseException:
            del sys.modules[unique]
            raise
    return sys.modules[unique]
