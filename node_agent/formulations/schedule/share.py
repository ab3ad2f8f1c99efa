"""The import path of release 0.2.0."""

from node_agent.methods.schedule.share import *  # noqa: F403
