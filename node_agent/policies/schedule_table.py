"""The import path of release 0.2.0."""

from node_agent.methods.schedule.fixed_rule import *  # noqa: F403
