"""One station: its traffic, MAC state, reward and policy, and the daemon that runs them."""

from typing import TYPE_CHECKING

from node_agent.policies.base import Action, Observation, Policy, PolicyContext, State, Step
from node_agent.settings import NodeSettings
from slot_protocol import Result

if TYPE_CHECKING:
    from node_agent.policies.conformance import ConformanceError, check_policy

__all__ = [
    "Action",
    "ConformanceError",
    "NodeSettings",
    "Observation",
    "Policy",
    "PolicyContext",
    "Result",
    "State",
    "Step",
    "check_policy",
]


def __getattr__(name: str) -> object:
    # The conformance test brings in the whole node, which reading the settings does not need.
    if name in __all__:
        from node_agent.policies import conformance

        return getattr(conformance, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
