"""Settings of the emulator's clock and patience."""

from typing import Annotated, Literal

from pydantic import Field

from kiss_base.section import AnyCase, Section

MAX_NODES = 1000


class EmulatorSettings(Section):
    slot_ms: float | None = Field(None, ge=0.1, le=60_000)
    """Length of a real-time slot. Unset, slots run in lockstep: each waits for every node."""
    timeout_s: float = Field(10.0, ge=2, le=1e6)
    """Seconds of silence after which a node counts as dead."""
    on_timeout: Annotated[Literal["evict", "fail"], AnyCase] = "evict"
    """Whether the others go on without a dead node, or the run fails, as under `kiss run`."""
    progress_s: float = Field(10.0, ge=0.1, le=1e6)
    """Seconds between the emulator's progress lines."""
