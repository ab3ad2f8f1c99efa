"""Which modems are within range of one another."""

from collections.abc import Sequence

Hearing = dict[str, list[str]]  # for each modem, the others that it hears, and that hear it


def who_hears_whom(names: Sequence[str], hidden: Sequence[Sequence[str]] = ()) -> Hearing:
    """Modems in different lists of `hidden` are out of range. One in no list hears them all."""
    side = {name: number for number, members in enumerate(hidden) for name in members}

    def in_range(one: str, other: str) -> bool:
        return one not in side or other not in side or side[one] == side[other]

    return {one: [each for each in names if each != one and in_range(one, each)] for one in names}
