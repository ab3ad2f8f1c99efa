"""Whether a run, or a group in it, has collapsed, and the likely cause.

A warning has none of the run's own figures, so that a sweep can count the runs that share it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kiss_base.collapse import (
    ADVISED_PRESET,
    CHANNEL_AT_FAULT,
    COLLAPSED_FAILURE_RATE,
    advice,
    has_collapsed,
    is_channel_at_fault,
)
from kiss_lab.metrics.counting import Integers, PerNode
from kiss_lab.metrics.recorded import Group, Recorded
from node_agent.mac.sensing import DEAF_POLICIES

_SYMPTOM = f"nearly all transmissions failed ({COLLAPSED_FAILURE_RATE:.0%} or more)."
COLLAPSED = f"The channel collapsed: {_SYMPTOM}"


def is_collapsed(summary: dict[str, Any]) -> bool:
    """By the rate alone, which the summaries of every release have."""
    return (summary.get("failure_rate") or 0) >= COLLAPSED_FAILURE_RATE


def without_false_convergence(summary: dict[str, Any]) -> dict[str, Any]:
    """A throughput that stays near nothing is steady, but has not converged."""
    none = dict.fromkeys(("slots_to_converge", "slots_to_converge_fairly"))
    return summary | none if is_collapsed(summary) else summary


def collapse_warnings(nodes: Integers, ids: Sequence[str], recorded: Recorded) -> list[str]:
    """`nodes` is (PerNode, node)."""
    if diagnosis := _diagnose(nodes, recorded.members, recorded):
        return [f"{COLLAPSED} {diagnosis}"]
    return [
        f"The group {group.name!r} collapsed: {_SYMPTOM} {diagnosis}"
        for group in (recorded.members if recorded.groups else ())
        if (diagnosis := _diagnose(nodes[:, np.isin(ids, group.ids)], [group], recorded))
    ]


def _diagnose(nodes: Integers, groups: Sequence[Group], recorded: Recorded) -> str | None:
    total = nodes.sum(axis=1).tolist()
    successes = total[PerNode.DELIVERED] + total[PerNode.EMPTY_SUCCESSES]
    if not has_collapsed(total[PerNode.ATTEMPTS], successes):
        return None
    if is_channel_at_fault(total[PerNode.LONE_ATTEMPTS], successes):
        return CHANNEL_AT_FAULT
    listeners = [group for group in groups if group.policy not in DEAF_POLICIES]
    limits = sorted({f"mac.sensing={g.sensing}" for g in listeners if g.sensing != "full"})
    limits += recorded.limits_on_hearing if listeners else []
    cause = (
        f"they hear too little of one another ({', '.join(limits)})"
        if limits
        else "they send too often for their number, or have not had time to learn"
    )
    remedy = advice(all(group.method == ADVISED_PRESET for group in groups))
    return f"The nodes keep sending in the same slots, probably because {cause}. {remedy}"
