"""Settings of the robust policy."""

from typing import Annotated

from pydantic import Field

from kiss_base.conditions import needs
from kiss_base.section import Section

MIN_CYCLE, MAX_CYCLE = 48, 1024

HAS_PREDICTOR = needs(
    lambda s: s.policy != "robust" or s.robust.predictor, "robust.predictor is false"
)


class RobustSettings(Section):
    cycle: int = Field(240, ge=MIN_CYCLE, le=MAX_CYCLE)
    """The number of slots in a cycle. All nodes of a network need the same number."""
    weights: str | None = Field(None, min_length=1, max_length=4096)
    """The scheduler's weights come from this file of `kiss train`, and not from the shipped one."""
    predictor: bool = True
    """Learn which slots something outside will spoil, and pass them over."""
    threshold: Annotated[float, HAS_PREDICTOR] = Field(0.7, gt=0, lt=1)
    """A slot is passed over if its chance of being clear is below this share of the usual one."""
    usual_slots: Annotated[int, HAS_PREDICTOR] = Field(256, ge=2, le=1_000_000)
    """The usual chance is the mean of the predictor's chances over about this many slots."""
