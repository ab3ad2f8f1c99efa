"""The import path of release 0.2.0."""

from node_agent.methods.schedule.symptoms import *  # noqa: F403
