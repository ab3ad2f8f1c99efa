"""Settings that change how a run is measured, and never the run."""

from pydantic import Field

from kiss_base.section import Section


class EnergySettings(Section):
    transmit: float = Field(1.0, ge=0, le=1e12)
    """Energy that a slot of transmitting costs, in a unit of your choice."""
    sense: float = Field(0.5, ge=0, le=1e12)
    """Energy that a slot of sensing costs, in the same unit."""


class MetricsSettings(Section):
    short_window: int = Field(100, ge=10, le=1_000_000)
    """Slots in each of the windows that `fairness_short` averages over."""
