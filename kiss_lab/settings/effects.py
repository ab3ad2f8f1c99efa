"""Which of the settings that a user gave cannot have an effect, and why.

Each setting says so itself, in its annotation. See `kiss_base.conditions`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel

from kiss_base.conditions import NODE_COMMANDS, Command, Condition, UsedBy
from kiss_lab.settings.model import Settings
from kiss_lab.settings.nested import Layer, flattened


class Verdict(NamedTuple):
    key: str
    value: Any
    unused_because: str | None


def judge(
    given: Layer, top: Settings, groups: Sequence[Settings], command: Command
) -> Iterator[Verdict]:
    """Each setting in `given`, which resolves to `top`, and for its groups to `groups`."""
    own = [flattened(group.overrides) for group in top.groups] if groups else []
    for key, value in flattened(given).items():
        if value is None or key.partition(".")[0] == "groups":
            continue
        takers = [top]
        if groups:
            takers = [group for group, keys in zip(groups, own, strict=True) if key not in keys]
        reasons = [_reason(key, settings, command) for settings in takers]
        reason = reasons[0] if reasons else "every group sets its own"
        yield Verdict(key, value, reason if all(reasons) else None)
    for index, (settings, keys) in enumerate(zip(groups, own, strict=True)):
        for key, value in keys.items():
            yield Verdict(f"groups.{index}.{key}", value, _reason(key, settings, command))
    for index, group in enumerate(top.groups):
        if group.leave_every and group.leave is None:
            yield Verdict(f"groups.{index}.leave_every", group.leave_every, "`leave` is unset")
        if top.slots is not None and group.join >= top.slots:
            yield Verdict(f"groups.{index}", group.name, "it joins after the run's last slot")


def describe_unused(verdicts: Iterable[Verdict]) -> list[str]:
    """One line for each reason."""
    keys: dict[str, dict[str, None]] = {}
    for key, _, reason in verdicts:
        if reason is not None:
            keys.setdefault(reason, {})[key] = None
    return [
        f"{', '.join(unused)} {'has' if len(unused) == 1 else 'have'} no effect: {reason}"
        for reason, unused in keys.items()
    ]


def _reason(key: str, settings: Settings, command: Command) -> str | None:
    marks = list(_annotations(key, settings))
    users = [NODE_COMMANDS, *(mark.commands for mark in marks if isinstance(mark, UsedBy))][-1]
    if command not in users:
        return f"not used by {command}"
    obstacles = (mark.obstacle(settings) for mark in marks if isinstance(mark, Condition))
    return next(filter(None, obstacles), None)


def _annotations(key: str, section: object) -> Iterator[object]:
    """Those of the sections that hold the setting, and then its own."""
    for name in key.split("."):
        if not isinstance(section, BaseModel) or name not in type(section).model_fields:
            return  # within a free table, such as `options`
        yield from type(section).model_fields[name].metadata
        section = getattr(section, name)
