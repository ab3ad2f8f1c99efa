"""A lookup table as a whole node in C99. The templates beside this file hold the rules."""

import math
import re
from collections.abc import Iterable
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from node_agent.methods.paced.formulation import HOLDER_URGENCY, MAX_URGENCY
from node_agent.methods.schedule import formulation, periodic, phases, share, symptoms
from node_agent.policies.table import (
    LAST_SLOTS,
    SCHEDULE_CASES,
    LookupTable,
    ScheduleLookup,
    Table,
)

_CERTAIN = 0xFFFF
_EXP_SERIES = [round(2**32 * math.log(2) ** k / math.factorial(k)) for k in range(8, 0, -1)]


def size_in_bytes(table: Table) -> int:
    """Of the header's tables. Each value has 16 bits, but for starts of bins that are floats."""
    if isinstance(table, ScheduleLookup):
        return (2 * len(SCHEDULE_CASES) + 4) * len(table.busy_from)
    retry_bins, idle_bins = len(table.retries_from), len(table.idle_from)
    probabilities = len(LAST_SLOTS) * (retry_bins * idle_bins + 1)
    return 2 * (probabilities + retry_bins) + (4 if table.mac.pacing.enabled else 2) * idle_bins


def to_c_header(table: Table) -> str:
    """Only numbers reach the header, and never a user's text."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["literal"] = _literal
    environment.filters["braced"] = lambda values: "{" + ", ".join(map(_literal, values)) + "}"
    own = _schedule_values(table) if isinstance(table, ScheduleLookup) else _paper_values(table)
    return environment.get_template("table.h.jinja").render(
        own,
        size=size_in_bytes(table),
        formulation=table.formulation,
        mac=table.mac,
        exp_series=_EXP_SERIES,
    )


def schedule_constants() -> dict[str, float]:
    """The numbers that the schedule formulation names. A range gives NAME_LOW and NAME_HIGH."""
    constants: dict[str, float] = {}
    for module in (periodic, phases, symptoms, share, formulation):
        for name, value in vars(module).items():
            if name.startswith("_") or not name.isupper():
                continue
            if type(value) in (int, float):
                constants[name] = value
            elif type(value) is tuple:
                constants[f"{name}_LOW"], constants[f"{name}_HIGH"] = value
    return constants


def _paper_values(table: LookupTable) -> dict[str, Any]:
    pacing = table.mac.pacing
    return {
        "pacing": pacing,
        "log": math.log,
        "max_urgency": MAX_URGENCY,
        "holder_urgency": HOLDER_URGENCY,
        "retries_from": table.retries_from,
        "idle_from": [float(x) if pacing.enabled else math.ceil(x) for x in table.idle_from],
        "with_frame": {last: list(map(_thresholds, table.with_frame[last])) for last in LAST_SLOTS},
        "without_frame": _thresholds(table.without_frame[last] for last in LAST_SLOTS),
    }


def _schedule_values(table: ScheduleLookup) -> dict[str, Any]:
    settings = table.schedule
    constants = {
        "CYCLE": settings.cycle,
        "FIRST_LOG_INTERVAL": math.log(settings.first_interval),
        "GAIN": settings.gain,
        "SPARE": settings.spare,
    } | schedule_constants()
    used = set(re.findall(r"\bKISS_(\w+)", _template("schedule.h.jinja")))
    return {
        "constants": {name: value for name, value in constants.items() if name in used},
        "periods": periodic.PERIODS,
        "hide": settings.hide,
        "busy_from": list(map(float, table.busy_from)),
        "transmit": {case: _thresholds(table.transmit[case]) for case in SCHEDULE_CASES},
    }


def _template(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _literal(value: float) -> str:
    """A float gets its suffix, or C would compute in double precision."""
    return str(value) if isinstance(value, int) else f"{np.float32(value)!s}f"


def _thresholds(probabilities: Iterable[float]) -> list[int]:
    return [round(probability * _CERTAIN) for probability in probabilities]
