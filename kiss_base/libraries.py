"""What to tell a user whose installation, such as a light node's, lacks a library."""

import importlib.util
import re
import shlex
import sys
from importlib.metadata import distributions, requires


def how_to_get(module: str | None) -> str | None:
    """A sentence or two, if kiss-mac depends on a library of this name that is not installed."""
    library, absent = (module or "").partition(".")[0], _absent_libraries()
    if library not in absent:
        return None
    python = shlex.quote(sys.executable)
    install = f"{python} -m pip install --no-warn-conflicts"
    if importlib.util.find_spec("pip") is None:
        install = f"{python} -m ensurepip && {install}"
    advice = f"Get it with `{install} {library}`."
    # PyTorch is larger than all the rest together, and only its own engine uses it.
    if library != "torch" and (others := sorted(absent - {library, "torch"})):
        advice += f" Some commands also need {', '.join(others)}."
    return advice


def _absent_libraries() -> set[str]:
    """A library that may be left out has the name of its module."""
    declared = (each for each in requires("kiss-mac") or () if "extra ==" not in each)
    names = (re.split(r"[^\w-]", each)[0] for each in declared)
    return {name for name in names if not any(distributions(name=name))}
