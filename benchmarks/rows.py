"""One measured figure beside its baseline."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    value: float
    baseline_name: str
    baseline: float | None
    unit: str
    ratio: float | None
    target: str
    met: bool | None
