"""The figures of a run, worked out from its trace."""

from kiss_lab.metrics.catalogue import METRICS, Metric
from kiss_lab.metrics.measuring import Measured, measure

__all__ = ["METRICS", "Measured", "Metric", "measure"]
