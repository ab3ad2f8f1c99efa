"""Keeps a released import path working after its module or package has moved."""

import importlib
import pkgutil
import sys


def moved(old: str, new: str) -> None:
    """Call from the module `old`, which then is the module `new`, with all modules under it.

    They are the same objects under both names, so `isinstance` and patching work across them.
    """
    module = sys.modules[old] = importlib.import_module(new)
    for child in pkgutil.iter_modules(getattr(module, "__path__", [])):
        moved(f"{old}.{child.name}", f"{new}.{child.name}")
