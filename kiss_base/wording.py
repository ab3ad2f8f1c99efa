"""Small pieces of English for messages."""


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 node" or "2,000 slots"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
