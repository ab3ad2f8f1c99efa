"""Every setting of a node, and the presets."""

from node_agent.settings.node import NodeSettings

__all__ = ["NodeSettings"]
