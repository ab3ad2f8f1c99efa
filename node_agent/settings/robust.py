"""Settings of the robust policy."""

from pydantic import Field

from kiss_base.section import Section

MIN_CYCLE, MAX_CYCLE = 48, 1024


class RobustSettings(Section):
    cycle: int = Field(240, ge=MIN_CYCLE, le=MAX_CYCLE)
    """The number of slots in a cycle. All nodes of a network need the same number."""
    weights: str | None = Field(None, min_length=1, max_length=4096)
    """The scheduler's weights come from this file of `kiss train`, and not from the shipped one."""
    predictor: bool = True
    """Learn which slots something outside will spoil, and pass them over."""
    threshold: float = Field(0.7, gt=0, lt=1)
    """A slot is passed over if its chance of being clear is below this share of the usual one."""
    usual_slots: int = Field(256, ge=2, le=1_000_000)
    """The usual chance is the mean of the predictor's chances over about this many slots."""
