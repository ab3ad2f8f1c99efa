"""The figures of a run, worked out from its trace."""

from typing import TYPE_CHECKING

from kiss_lab.metrics.catalogue import METRICS, Metric

if TYPE_CHECKING:
    from kiss_lab.metrics.measuring import Measured, measure

__all__ = ["METRICS", "Measured", "Metric", "measure"]


def __getattr__(name: str) -> object:
    # Every daemon reads this package's settings, and must not pay for pyarrow.
    if name in __all__:
        from kiss_lab.metrics import measuring

        return getattr(measuring, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
