"""The checkpoints of a run that hold a network."""

from collections.abc import Iterator
from pathlib import Path

from kiss_lab.run_folder import checkpoints
from node_agent.checkpoint import Checkpoint, read_checkpoint


def learning_nodes(folder: Path) -> Iterator[Checkpoint]:
    """In the order of their ids, each read only when it is asked for."""
    for path in checkpoints(folder).values():
        checkpoint = read_checkpoint(path)
        if checkpoint.settings.policy == "kiss":
            yield checkpoint
