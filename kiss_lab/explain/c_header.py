"""A lookup table as a C99 header, with the counting that node_agent.mac.mac and .pacing do."""

import math
from collections.abc import Iterable
from importlib import resources

import jinja2

from node_agent.formulations.paced import HOLDER_URGENCY, MAX_URGENCY
from node_agent.policies.table import LAST_SLOTS, LookupTable

_CERTAIN = 0xFFFF


def size_in_bytes(table: LookupTable) -> int:
    """Of the header's tables. Each value has 16 bits, but for paced idle counts, which have 32."""
    retry_bins, idle_bins = len(table.retries_from), len(table.idle_from)
    probabilities = len(LAST_SLOTS) * (retry_bins * idle_bins + 1)
    return 2 * (probabilities + retry_bins) + (4 if table.mac.pacing.enabled else 2) * idle_bins


def to_c_header(table: LookupTable) -> str:
    """Only numbers reach the header, and never a user's text."""
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["braced"] = lambda values: "{" + ", ".join(map(str, values)) + "}"
    template = resources.files(__package__).joinpath("table.h.jinja").read_text(encoding="utf-8")
    pacing = table.mac.pacing
    return environment.from_string(template).render(
        size=size_in_bytes(table),
        mac=table.mac,
        paced=pacing.enabled,
        pacing=pacing,
        max_urgency=MAX_URGENCY,
        holder_urgency=HOLDER_URGENCY,
        first_log_interval=math.log(pacing.first_interval),
        max_log_interval=math.log(pacing.max_interval),
        retries_from=table.retries_from,
        idle_from=[f"{float(x)}f" if pacing.enabled else math.ceil(x) for x in table.idle_from],
        with_frame={last: list(map(_thresholds, table.with_frame[last])) for last in LAST_SLOTS},
        without_frame=_thresholds(table.without_frame[last] for last in LAST_SLOTS),
    )


def _thresholds(probabilities: Iterable[float]) -> list[int]:
    return [round(probability * _CERTAIN) for probability in probabilities]
