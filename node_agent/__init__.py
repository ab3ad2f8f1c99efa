"""One station: its MAC, formulation and policy, and the daemon that runs them."""

from typing import TYPE_CHECKING

from node_agent.formulations.base import Formulation, FormulationContext
from node_agent.policies.base import Policy, PolicyContext
from node_agent.settings import NodeSettings
from node_agent.traffic.users import TrafficContext, TrafficSource
from node_agent.types import Action, LearningFigures, Lesson, Observation, SlotReport, State, Step
from slot_protocol import Result

if TYPE_CHECKING:
    from node_agent.conformance import ConformanceError, check_policy

__all__ = [
    "Action",
    "ConformanceError",
    "Formulation",
    "FormulationContext",
    "LearningFigures",
    "Lesson",
    "NodeSettings",
    "Observation",
    "Policy",
    "PolicyContext",
    "Result",
    "SlotReport",
    "State",
    "Step",
    "TrafficContext",
    "TrafficSource",
    "check_policy",
]


def __getattr__(name: str) -> object:
    # The conformance test brings in the whole node, which reading the settings does not need.
    if name in __all__:
        from node_agent import conformance

        return getattr(conformance, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
