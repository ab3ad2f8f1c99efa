"""From counted decisions to a lookup table."""

from kiss_lab.explain.visits import Visits
from node_agent.exported.table import DECIMALS, estimate
from node_agent.policies.table import LAST_SLOTS, LookupTable
from node_agent.settings import NodeSettings


def distil(visits: Visits, rules: NodeSettings, description: str) -> LookupTable:
    """Each cell is its own frequency, drawn toward its row's, and that toward its idle bin's."""
    counts = visits.with_frame
    overall = estimate(counts.sum(axis=(0, 1, 2)), 0.0)
    by_idle = estimate(counts.sum(axis=(0, 1)), overall)
    by_retries_and_idle = estimate(counts.sum(axis=0), by_idle)
    with_frame = estimate(counts, by_retries_and_idle)
    # A policy that was never seen without a frame is taken to be silent then.
    without_frame = estimate(visits.without_frame, estimate(visits.without_frame.sum(axis=0), 0))
    return LookupTable(
        description=description,
        retries_from=visits.retries_from,
        idle_from=visits.idle_from,
        with_frame=dict(zip(LAST_SLOTS, with_frame.round(DECIMALS).tolist(), strict=True)),
        without_frame=dict(zip(LAST_SLOTS, without_frame.round(DECIMALS).tolist(), strict=True)),
        mac=rules.effective_mac,
        reward=rules.reward,
    )
