"""The policy to explain, and the network that it came from as far as that is known."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from channel_emulator.trace import PARQUET_NAME, STREAM_NAME, read_batches
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_lab.runs.folder import SETTINGS_NAME, checkpoints, open_checkpoint
from kiss_lab.settings.layers import Layer, merge, read_scenario
from kiss_lab.settings.resolve import resolve
from node_agent.checkpoint import Checkpoint, read_checkpoint
from node_agent.checkpoint.export import export_model
from node_agent.exported.description import FIXED_RULES
from node_agent.exported.method import method_of
from node_agent.exported.runtime import ExportedNetwork
from node_agent.policies.table import read_table
from node_agent.settings.plugins import FORMULATIONS


class Subject(NamedTuple):
    node_id: str
    model: Path  # an ONNX file
    surroundings: Layer  # some of nodes, traffic and channel
    neighbours: Sequence[Layer] = ()  # groups that run beside the copies


def find_subject(source: Path, node_id: str | None, scratch: Path, given: Layer) -> Subject:
    """Every source becomes an ONNX file in `scratch`, and takes one path from here."""
    model = scratch / "policy.onnx"
    if source.suffix.lower() == ".onnx" and not os.path.isdir(source):  # noqa: PTH112 - never raises
        network = ExportedNetwork(source)
        exported = network.description.node_id
        if node_id not in (None, exported):
            raise InputError(f"{source} is of node {exported}, not {node_id}")
        model.write_bytes(network.data)
        return Subject(exported, model, {})
    if source.suffix.lower() == ".json" and os.path.isfile(source):  # noqa: PTH113 - never raises
        read_table(source)  # which names the model, if this is an export's description
        raise InputError(
            f"{source} is a lookup table already; explain the policy that it came from"
        )
    checkpoint = open_checkpoint(source, node_id)
    settings = checkpoint.settings
    is_whole = settings.formulation_name in FORMULATIONS.built_in and method_of(settings).is_whole
    if is_whole:  # its rules are fixed in the file, so the user's changes go in now
        own = settings.model_dump(mode="json", include=FIXED_RULES)
        changed = resolve(merge(own, {key: given[key] for key in FIXED_RULES & given.keys()}))
        settings = settings.model_copy(update={key: getattr(changed, key) for key in FIXED_RULES})
    exported = export_model(replace(checkpoint, settings=settings), stateful=is_whole)
    model.write_bytes(exported.SerializeToString())
    surroundings = _surroundings(source, checkpoint)
    neighbours = _scheduled_neighbours(source) if is_whole else []
    if neighbours and "nodes" in surroundings:
        surroundings["nodes"] = max(1, surroundings["nodes"] - len(neighbours))
    return Subject(checkpoint.node_id, model, surroundings, neighbours)


def _scheduled_neighbours(source: Path) -> list[Layer]:
    """To a node that has learned their slots, a run's TDMA nodes are a part of the channel."""
    others = (read_checkpoint(path).settings for path in checkpoints(source).values())
    return [each.model_dump(include={"policy", "tdma"}) for each in others if each.policy == "tdma"]


def with_changes(surroundings: Layer, given: Layer) -> Layer:
    """What the user gave, over those of the surroundings that would not outrank it."""
    own, asked = surroundings.get("traffic", {}), given.get("traffic")
    if isinstance(asked, dict):
        if asked.keys() & {"kind", "file"}:
            own = {}
        elif asked.keys() & {"load", "rate"}:
            own = {key: value for key, value in own.items() if key not in ("load", "rate")}
    return merge(surroundings | {"traffic": own}, given)


def _surroundings(source: Path, checkpoint: Checkpoint) -> Layer:
    layer: Layer = {}
    traffic = checkpoint.settings.traffic
    # Frames from a file or an application belong to one node, and cannot be given to its copies.
    if traffic.is_random or traffic.kind == "periodic":
        layer["traffic"] = traffic.model_dump(mode="json", exclude_none=True)
        if traffic.rate is not None:
            layer["traffic"].pop("load", None)
    if not (source / SETTINGS_NAME).is_file():
        return layer
    layer["channel"] = read_scenario(source / SETTINGS_NAME).get("channel", {})
    if layer["channel"].pop("feedback_delay", 0):
        log.warning("an exported node needs each result at once, so it is watched with no delay")
    if any((source / name).exists() for name in (PARQUET_NAME, STREAM_NAME)):
        for batch in read_batches(source):
            layer["nodes"] = max(1, batch["present"][-1].as_py())
    else:
        layer["nodes"] = max(1, len(checkpoints(source)))
        log.warning(
            "this folder has no trace, so the policy is watched on the "
            "emulator's channel, by default among as many nodes as left a checkpoint",
            folder=str(source),
        )
    return layer
