"""Conditions that many of a node's settings share. A user's own class may read any setting."""

from pathlib import Path
from typing import Any

from kiss_base.conditions import NODE_COMMANDS, Command, Condition, UsedBy, needs

EXTERNAL_POLICY = "external"  # the kind of policy that a learner outside the node steers
# The kinds of policy that read a formulation's features, and those that read its reward.
REWARDED = "kiss", EXTERNAL_POLICY
OBSERVERS = *REWARDED, ".onnx", ".json"

CAN_BE_EMPTY = needs(
    lambda s: s.traffic.kind != "saturated" or s.application.has_port,
    "a saturated node's buffer is never empty",
)
# An emulator cannot see what its nodes are, and its figures depend on this.
ALSO_MEASURED = UsedBy(*NODE_COMMANDS, Command.EMULATOR)


def read_by(*policy_kinds: str) -> Condition:
    def obstacle(s: Any) -> str | None:
        is_read = s.policy_kind is None or s.policy_kind in policy_kinds
        return None if is_read else f"not read by the policy {Path(s.policy).name}"

    return Condition(obstacle)


def under(*formulations: str, unless_named: str = "") -> Condition:
    """`unless_named` is a better reason for a user who has not named the formulation."""

    def obstacle(s: Any) -> str | None:
        name = s.formulation_kind
        if name is None or name in formulations:
            return None
        by_pacing = s.formulation is None and name in ("paper", "paced")
        return (by_pacing and unless_named) or f"not read by the formulation {name}"

    return Condition(obstacle)


PACED = under("paced", unless_named="mac.pacing.enabled is false")
