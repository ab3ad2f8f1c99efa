"""The free-form `options.NAME` settings, which only a user's own code can tell right from wrong."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from kiss_base.errors import suggestion


class Options(dict[str, Any]):
    """A dictionary that remembers which names were asked for. To go through it asks for all."""

    def __init__(self, given: Mapping[str, Any], asked: Iterable[str] = ()) -> None:
        super().__init__(given)
        self.asked = set(asked)

    def __getitem__(self, name: str) -> Any:
        self.asked.add(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        self.asked.add(str(name))
        return super().__contains__(name)

    def get(self, name: str, default: Any = None, /) -> Any:
        self.asked.add(name)
        return super().get(name, default)

    def pop(self, name: str, /, *default: Any) -> Any:
        self.asked.add(name)
        return super().pop(name, *default)

    def setdefault(self, name: str, default: Any = None, /) -> Any:
        self.asked.add(name)
        return super().setdefault(name, default)

    def __iter__(self) -> Iterator[str]:
        self.asked.update(self.keys())
        return super().__iter__()

    def items(self) -> Any:
        self.asked.update(self.keys())
        return super().items()

    def values(self) -> Any:
        self.asked.update(self.keys())
        return super().values()

    def __reduce__(self) -> tuple[Any, ...]:
        return Options, (dict(super().items()), self.asked)


def unread_option_warnings(given: Iterable[str], asked: Collection[str]) -> list[str]:
    """One sentence for each option that was given and that no node asked for."""
    return [
        f"options.{name} has no effect: the policy never read it{suggestion(name, asked)}"
        for name in sorted(set(given).difference(asked))
    ]
