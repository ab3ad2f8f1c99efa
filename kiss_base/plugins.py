"""From the name of a policy, a formulation or a radio driver to its class."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from itertools import count
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, suggestion


@dataclass(frozen=True)
class Plugins:
    """One kind of plug-in. A name is built in, an entry point, module:Class or FILE.py:Class."""

    kind: str
    entry_point_group: str
    built_in: Mapping[str, str]
    by_suffix: Mapping[str, str] = field(default_factory=dict)  # classes that run a data file

    def canonical(self, name: str) -> str:
        """Built-in names are read whatever their case; paths and classes are left alone."""
        folded = name.strip().lower().replace("_", "-")
        return folded if folded in self.built_in else name.strip()

    def is_file(self, name: str) -> bool:
        """Whether the name starts with a path."""
        suffix = Path(name).suffix.lower()
        return suffix in self.by_suffix or name.rpartition(":")[0].endswith(".py")

    def load(self, name: str, base: type = object) -> type[Any]:
        target = self._target(name)
        module, _, attribute = target.rpartition(":")
        try:
            # Not pkgutil.resolve_name, which takes neither a path nor a module with a hyphen.
            found = attrgetter(attribute)(_import(module))
        except Exception as error:  # importing runs the user's code, which can raise anything
            cause = describe_exception(error)
            raise InputError(f"cannot load {self.kind} {target}: {cause}") from error
        if not (isinstance(found, type) and issubclass(found, base)):
            package = base.__module__.partition(".")[0]
            wanted = "a class" if base is object else f"a subclass of {package}.{base.__name__}"
            raise InputError(f"{self.kind} {target} is not {wanted}")
        if inspect.isabstract(found):
            missing = "() or ".join(sorted(vars(found)["__abstractmethods__"]))
            raise InputError(f"{self.kind} {target} does not define {missing}()")
        return found

    def _target(self, name: str) -> str:
        if target := self.built_in.get(name) or self.by_suffix.get(Path(name).suffix.lower()):
            return target
        if ":" in name:
            # A console script, unlike `python`, does not look in the current folder.
            _search_last(Path.cwd())
            return name
        if name.endswith(".py"):
            raise InputError(f"{self.kind} {name} does not name a class; write {name}:Class")
        installed = {each.name: each.value for each in entry_points(group=self.entry_point_group)}
        if name in installed:
            return installed[name]
        known = [*self.built_in, *installed]
        forms = [*known, *(f"FILE{suffix}" for suffix in self.by_suffix), "FILE.py:Class"]
        hint = suggestion(name, known) or f"; use one of {', '.join(forms)} or module:Class"
        raise InputError(f"unknown {self.kind} {name!r}{hint}")


def class_name(given: type, home: str, *kinds: Plugins) -> str:
    """A name that finds `given` in this process: a built-in one, or module:Class.

    A class made in a function, or since replaced in a notebook, is put in the module `home`.
    """
    if getattr(sys.modules.get(given.__module__), given.__qualname__, None) is given:
        target = f"{given.__module__}:{given.__qualname__}"
        built_in = (entry for kind in kinds for entry in kind.built_in.items())
        return next((name for name, known in built_in if known == target), target)
    names = (f"{given.__name__}_{number}" for number in count(1))
    members = vars(sys.modules[home])
    return f"{home}:{next(name for name in names if members.setdefault(name, given) is given)}"


def _search_last(folder: Path) -> None:
    """Last, so that a file there cannot stand in for a library."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = Path(name).resolve()
    # Named for its path, so that a file called random.py hides nothing.
    unique = f"_kiss_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
    if unique not in sys.modules:
        spec = importlib.util.spec_from_file_location(unique, path)
        assert spec is not None
        assert spec.loader is not None
        _search_last(path.parent)  # for the modules beside it
        sys.modules[unique] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[unique])
        except BaseException:
            del sys.modules[unique]
            raise
    return sys.modules[unique]
