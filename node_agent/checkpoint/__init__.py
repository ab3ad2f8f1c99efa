"""A node's whole state on disk. docs/formats.md describes the file."""

from node_agent.checkpoint.file import FILE_NAME, Checkpoint, read_checkpoint, save_checkpoint
from node_agent.checkpoint.resuming import resume

__all__ = ["FILE_NAME", "Checkpoint", "read_checkpoint", "resume", "save_checkpoint"]
