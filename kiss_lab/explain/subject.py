"""The policy to explain, and the network that it came from as far as that is known."""

from pathlib import Path
from typing import NamedTuple

from channel_emulator.trace import read_batches
from kiss_base.errors import InputError
from kiss_lab.run_folder import SETTINGS_NAME, open_checkpoint
from kiss_lab.settings.layers import Layer, read_scenario
from node_agent.checkpoint import Checkpoint
from node_agent.exported.model import export_model
from node_agent.exported.runtime import ExportedNetwork


class Subject(NamedTuple):
    node_id: str
    model: Path  # an ONNX file
    surroundings: Layer  # some of nodes, traffic and channel


def find_subject(source: Path, node_id: str | None, scratch: Path) -> Subject:
    """A checkpoint is exported into `scratch`, so that every source takes one path from here."""
    if source.suffix.lower() == ".onnx" and not source.is_dir():
        exported = ExportedNetwork(source).description.node_id
        if node_id not in (None, exported):
            raise InputError(f"{source} is of node {exported}, not {node_id}")
        return Subject(exported, source.absolute(), {})
    checkpoint = open_checkpoint(source, node_id)
    model = scratch / "policy.onnx"
    model.write_bytes(export_model(checkpoint).SerializeToString())
    return Subject(checkpoint.node_id, model, _surroundings(source, checkpoint))


def _surroundings(source: Path, checkpoint: Checkpoint) -> Layer:
    layer: Layer = {}
    # Frames from a file or an application belong to one node, and cannot be given to its copies.
    if checkpoint.settings.traffic.is_random:
        layer["traffic"] = checkpoint.settings.traffic.model_dump(mode="json", exclude_none=True)
    if (source / SETTINGS_NAME).is_file():
        layer["channel"] = read_scenario(source / SETTINGS_NAME).get("channel", {})
        for batch in read_batches(source):
            layer["nodes"] = max(1, batch["present"][-1].as_py())
    return layer
