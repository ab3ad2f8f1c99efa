"""The import path of release 0.2.0."""

from node_agent.methods.schedule.phases import *  # noqa: F403
