"""Small pieces of English for messages."""

import re

_HARMFUL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202d\u202e\ufffe\uffff]")


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 node" or "2,000 slots"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def harmless(text: str) -> str:
    """Without the characters that steer a terminal, that XML forbids or that turn text round."""
    return _HARMFUL.sub("\N{REPLACEMENT CHARACTER}", text)


def printable(text: str) -> str:
    """As one harmless line."""
    return harmless(" ".join(text.split()))
