"""How a setting says when it has an effect: `Annotated[float, needs(...), UsedBy(...)]`.

An annotation on a section holds for every setting in it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


@dataclass(frozen=True)
class Condition:
    """Given all the settings of a run or of one group, `obstacle` says why there is no effect."""

    obstacle: Callable[[Any], str | None]


def needs(is_met: Callable[[Any], object], otherwise: str) -> Condition:
    """`otherwise` may name settings, as in "{s.traffic.kind}"."""
    return Condition(lambda s: None if is_met(s) else otherwise.format(s=s))


class Command(StrEnum):
    """What reads settings, as a warning names it."""

    RUN = "kiss run"
    IN_PROCESS = "a run in one process"
    RADIO = "kiss radio"
    EMULATOR = "kiss emulator"
    AGENT = "kiss agent"
    BRIDGE = "kiss bridge"
    ACCESS_POINT = "an access point"
    ACCESS_POINT_WITH_NODE = "an access point with a node"
    BRIDGE_CHECK = "kiss bridge --check"
    CHECK_POLICY = "kiss check-policy"


class UsedBy:
    """A setting's own replaces its section's. One with neither is a node's: `NODE_COMMANDS`."""

    def __init__(self, *commands: Command) -> None:
        self.commands = commands


RUNS = Command.RUN, Command.IN_PROCESS, Command.RADIO
NODE_COMMANDS = *RUNS, Command.AGENT, Command.CHECK_POLICY
ACCESS_POINTS = Command.ACCESS_POINT, Command.ACCESS_POINT_WITH_NODE
