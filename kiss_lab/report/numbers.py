"""Metrics as text, each to a precision that suits it."""

import math

_UNDEFINED = "-"
_DECIMALS = {
    "delay_mean": 1,
    "age_mean": 1,
    "age_peak": 1,
    "delay_p50": 0,
    "delay_p95": 0,
    "delay_p99": 0,
    "energy_per_frame": 2,
    "slots_to_converge": 0,
    "slots_to_converge_fairly": 0,
    "nodes_present": 1,
}


def metric_text(name: str, value: float | None, margin: float | None = None) -> str:
    """With a margin, as "0.381 ± 0.004"."""
    if value is None or math.isnan(value):
        return _UNDEFINED
    decimals = _DECIMALS.get(name, 0 if isinstance(value, int) else 3)
    if 0 < value < 0.01 and name not in _DECIMALS:
        decimals = 4
    elif 0 < value < 1 and name == "energy_per_frame":  # its unit is the user's
        decimals = 2 - math.floor(math.log10(value))
    text = f"{value:,.{decimals}f}"
    return text if margin is None else f"{text} ± {margin:,.{decimals}f}"
