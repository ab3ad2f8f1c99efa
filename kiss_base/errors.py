"""The errors that a user sees. Each message is one line that names the cause."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(Exception):
    """A wrong call or bad input. The command exits 2."""


class RefusedError(InputError):
    """A server will not have this client, whose own state is still sound."""


class RunError(Exception):
    """A run that started and failed. The command exits 1."""


@contextmanager
def attempting(action: str, failure: type[Exception] = InputError) -> Iterator[None]:
    """Turn an OSError into a `failure` that reads "cannot ACTION: its cause"."""
    try:
        yield
    except OSError as error:
        raise failure(f"cannot {action}: {error.strerror}") from None


@contextmanager
def flags_as_arguments(*names: str) -> Iterator[None]:
    """For a Python function with these arguments, whose errors should not name their flags."""
    try:
        yield
    except InputError as error:
        text = str(error).replace(" --set ", " the setting ")
        for name in names:
            text = re.sub(rf"(?<!\S)--{name.replace('_', '-')}\b(?!-)", f"`{name}`", text)
        error.args = (text,)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message that offers the nearest known word, if one is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""
