"""The Bayesian double DQN behind the `kiss` policy. Importing this package does not load torch."""

from node_agent.learner.settings import LITE, LearnerSettings, NetworkSettings

__all__ = ["LITE", "LearnerSettings", "NetworkSettings"]
