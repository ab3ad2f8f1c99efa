"""The values of `--grid KEY=A,B`, as people type them."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from kiss_base.errors import InputError
from kiss_lab.settings.keys import is_text
from kiss_lab.settings.layers import parse_value

_NUMBER = r"-?\d{1,18}(?:\.\d{1,18})?"
_RANGE = re.compile(rf"({_NUMBER}) *(?::|\.\.) *({_NUMBER})(?: *: *({_NUMBER}))?", re.ASCII)
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
# One value of these is itself a list of lists.
_NESTED = ("channel.hidden", "channel.geometry.positions")


def grid_values(key: str, text: str, most: int) -> list[Any]:
    """The list may stand in brackets. A range may give up to `most` values."""
    words = list(_split(text))
    if len(words) == 1 and text.startswith("[") and text.endswith("]"):
        words = list(_split(text[1:-1]))
        if key in _NESTED and words and all(re.fullmatch(r"\[[^\[\]]+\]", w) for w in words):
            words = [text]
    # An option is the user's own, and may well be a text such as 1:2.
    is_number = not is_text(key) and "options" not in key.split(".")
    ranges = [_RANGE.fullmatch(word) if is_number else None for word in words]
    if not any(ranges) and isinstance(listed := parse_value("", f"[{', '.join(words)}]"), list):
        return listed
    values: list[Any] = []
    for word, found in zip(words, ranges, strict=True):
        values += _range(key, found, most) if found else [parse_value(key, word)]
    return values


def _split(text: str) -> Iterator[str]:
    """At the commas that are in no brackets, braces or quotes. A last one may end the list."""
    depth, start = 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth <= 0:
            yield text[start : token.start()].strip()
            start = token.end()
    if last := text[start:].strip():
        yield last


def _range(key: str, found: re.Match[str], most: int) -> list[int | float]:
    first, last, step = map(Decimal, found.groups("1"))
    if not (first == last and found[3] is None) and not 0 < step <= last - first:
        raise InputError(
            f"--grid {key}={found[0]}: a range is FIRST:LAST or FIRST:LAST:STEP, going up, with "
            "a step that fits between them"
        )
    if (last - first) / step >= most:
        raise InputError(f"--grid {key}={found[0]} has more values than the limit of {most:,} runs")
    kind = float if "." in "".join(found.groups("")) else int
    return [kind(first + index * step) for index in range(int((last - first) // step) + 1)]
