"""Settings that change how a run is measured, and never the run."""

from pydantic import Field

from kiss_base.section import Section


class EnergySettings(Section):
    transmit: float = Field(1.0, ge=0, le=1e12)
    """The energy that a node spends to transmit for one slot, in a unit of your choice."""
    sense: float = Field(0.5, ge=0, le=1e12)
    """The energy that a node spends to listen for one slot, in the same unit."""


class MetricsSettings(Section):
    short_window: int = Field(100, ge=10, le=1_000_000)
    """Short-term fairness, `fairness_short`, is the mean over windows of this many slots."""
