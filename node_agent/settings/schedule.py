"""Settings of the schedule formulation."""

from typing import Annotated, Literal

from pydantic import Field

from kiss_base.section import AnyCase, Section

Feature = Annotated[Literal["turn", "busy", "blocked"], AnyCase]


class ScheduleSettings(Section):
    cycle: int = Field(240, ge=2, le=4096)
    """The number of slots in a cycle. All nodes of a network need the same number."""
    first_interval: float = Field(20.0, ge=1, le=1000)
    """A new node starts by aiming for one slot in this many."""
    gain: float = Field(0.03, gt=0, le=0.5)
    """The fraction by which each vacant slot that a node hears shortens that interval."""
    spare: float = Field(0.015, ge=0, le=0.2)
    """The share of slots that 20 nodes leave vacant for newcomers. Fewer nodes leave more."""
    hide: list[Feature] = Field(default_factory=list, max_length=8)
    """Features that always read 0, which shows what each of them adds."""
