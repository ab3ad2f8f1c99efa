"""One station: its traffic, MAC state, reward and policy, and the daemon that runs them."""

from node_agent.policies.base import Action, Observation, Policy, PolicyContext, State, Step
from node_agent.settings import NodeSettings

__all__ = ["Action", "NodeSettings", "Observation", "Policy", "PolicyContext", "State", "Step"]
