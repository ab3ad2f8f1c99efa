"""Settings of the emulator's clock and patience."""

from typing import Annotated, Literal

from pydantic import Field

from kiss_base.conditions import Command, UsedBy
from kiss_base.section import AnyCase, Section

MAX_NODES = 1000

_ALSO_RUN = UsedBy(Command.EMULATOR, Command.RUN)


class EmulatorSettings(Section):
    slot_ms: Annotated[float | None, _ALSO_RUN] = Field(None, ge=0.1, le=60_000)
    """A slot lasts this many milliseconds. If it is unset, each slot waits for every node."""
    timeout_s: Annotated[float, _ALSO_RUN] = Field(10.0, ge=2, le=1e6)
    """A node that stays silent for this many seconds counts as dead."""
    on_timeout: Annotated[Literal["evict", "fail"], AnyCase] = "evict"
    """When a node is dead, `evict` goes on without it, and `fail` ends the run with an error."""
    progress_s: float = Field(10.0, ge=0.1, le=1e6)
    """The emulator logs its progress once in this many seconds."""
