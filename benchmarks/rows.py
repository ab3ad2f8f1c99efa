"""One measured figure, beside its baseline if it has one."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    value: float
    unit: str = ""
    baseline_name: str = ""
    baseline: float | None = None

    @property
    def ratio(self) -> float | None:
        return self.value / self.baseline if self.baseline else None
