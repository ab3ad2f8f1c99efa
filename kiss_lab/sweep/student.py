"""Student's t distribution, as far as a confidence interval needs it."""

import math
from functools import cache


@cache
def critical_value(freedom: int, confidence: float) -> float:
    """The t within ±t of which that share of the distribution lies, by bisection of its angle."""
    low, high = 0.0, math.pi / 2
    while low < (angle := (low + high) / 2) < high:
        if _share_within(freedom, angle) < confidence:
            low = angle
        else:
            high = angle
    return math.sqrt(freedom) * math.tan(angle)


def _share_within(freedom: int, angle: float) -> float:
    """For whole degrees of freedom this is a finite series in the cosine of atan(t / √freedom)."""
    odd, cosine = freedom % 2, math.cos(angle)
    series, term = 0.0, cosine**odd
    for power in range(odd, freedom - 1, 2):
        series += term
        term *= cosine**2 * (power + 1) / (power + 2)
    series *= math.sin(angle)
    return (angle + series) * 2 / math.pi if odd else series
