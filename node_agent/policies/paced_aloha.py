"""The import path of release 0.2.0."""

from node_agent.methods.paced.aloha import *  # noqa: F403
