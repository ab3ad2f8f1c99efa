"""From counted decisions to a lookup table."""

import numpy as np
from numpy.typing import NDArray

from kiss_lab.explain.situations import BUSY_FROM
from kiss_lab.explain.visits import Counts, Visits
from node_agent.policies.table import LAST_SLOTS, SCHEDULE_CASES, LookupTable, ScheduleLookup
from node_agent.settings import NodeSettings

# A broader estimate counts as this many visits, so a rare cell is no guess of 0 or 1.
_PRIOR_VISITS = 5
_DECIMALS = 5


def distil(visits: Visits, rules: NodeSettings, description: str) -> LookupTable:
    """Each cell is its own frequency, drawn toward its row's, and that toward its idle bin's."""
    counts = visits.with_frame
    overall = _estimate(counts.sum(axis=(0, 1, 2)), 0.0)
    by_idle = _estimate(counts.sum(axis=(0, 1)), overall)
    by_retries_and_idle = _estimate(counts.sum(axis=0), by_idle)
    with_frame = _estimate(counts, by_retries_and_idle)
    # A policy that was never seen without a frame is taken to be silent then.
    without_frame = _estimate(visits.without_frame, _estimate(visits.without_frame.sum(axis=0), 0))
    return LookupTable(
        description=description,
        retries_from=visits.retries_from,
        idle_from=visits.idle_from,
        with_frame=dict(zip(LAST_SLOTS, with_frame.round(_DECIMALS).tolist(), strict=True)),
        without_frame=dict(zip(LAST_SLOTS, without_frame.round(_DECIMALS).tolist(), strict=True)),
        mac=rules.effective_mac,
        reward=rules.reward,
    )


def distil_schedule(counts: Counts, rules: NodeSettings, description: str) -> ScheduleLookup:
    """Each cell is its own frequency, drawn toward the next busier one's, and the last toward 0.

    So where the policy was never seen, as in a blocked slot, the table errs toward silence.
    """
    cells = np.zeros((len(SCHEDULE_CASES), len(BUSY_FROM) + 1))
    for column in reversed(range(len(BUSY_FROM))):
        cells[:, column] = _estimate(counts[:, column], cells[:, column + 1])
    return ScheduleLookup(
        description=description,
        busy_from=list(BUSY_FROM),
        transmit=dict(zip(SCHEDULE_CASES, cells[:, :-1].round(_DECIMALS).tolist(), strict=True)),
        mac=rules.effective_mac,
        schedule=rules.schedule,
    )


def _estimate(counts: Counts, broader: NDArray[np.float64] | float) -> NDArray[np.float64]:
    pooled = (counts[..., 1] + _PRIOR_VISITS * broader) / (counts[..., 0] + _PRIOR_VISITS)
    return np.asarray(pooled, np.float64)
