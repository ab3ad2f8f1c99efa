"""The import path of release 0.2.0."""

from node_agent.methods.schedule.periodic import *  # noqa: F403
