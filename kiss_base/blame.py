"""Where in a user's code an exception came from."""

import sysconfig
import traceback
from pathlib import Path

_PACKAGES = ("channel_emulator", "kiss_base", "kiss_lab", "node_agent", "radio_bridge")
_OURS = tuple(f"{Path(__file__).parents[1] / package}/" for package in _PACKAGES)


def describe_exception(error: BaseException) -> str:
    """The exception in one line, with the innermost file and line that the user wrote."""
    what = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((*_OURS, "<frozen"))
    ]
    libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    # An installed plug-in lies among the libraries, and is the first code that we called.
    installed = [frame for frame in frames if frame.filename.startswith(libraries[1:])]
    place = own[-1] if own else installed[0] if installed else None
    return what if place is None else f"{what} ({place.filename}, line {place.lineno})"
