"""Checks that the nodes which a channel model or an arrivals file names are those of the run."""

from collections.abc import Mapping
from pathlib import Path

from channel_emulator.media.settings import ChannelSettings
from kiss_base.errors import InputError
from kiss_base.logs import log
from node_agent.traffic.arrivals_file import read_arrivals
from node_agent.traffic.settings import TrafficSettings


def check_named_nodes(channel: ChannelSettings, traffic: Mapping[str, TrafficSettings]) -> None:
    """`traffic` has every node of the run, by id."""
    geometry = channel.geometry
    if geometry.positions and geometry.radius_m is None:
        for node_id in traffic:
            if node_id not in geometry.positions:
                raise InputError(
                    f"node {node_id} has no position; add it to channel.geometry.positions, or "
                    "set channel.geometry.radius_m to place it at random"
                )
    named: dict[str, list[str]] = {
        "channel.geometry.positions": list(geometry.positions),
        "channel.hidden": [node_id for side in channel.hidden for node_id in side],
    }
    for file in {own.file for own in traffic.values() if own.kind == "csv" and own.file}:
        named[file] = [node_id for node_id in read_arrivals(Path(file)).by_node if node_id]
    for source, node_ids in named.items():
        absent = [node_id for node_id in node_ids if node_id not in traffic]
        # A higher number is no slip: a sweep may run the first few nodes of a larger layout.
        slips = [name for name in absent if not (name.isdecimal() and name == str(int(name)))]
        if slips or (absent and absent == node_ids):
            raise InputError(
                f"{source} names node {(slips or absent)[0]}, and this run's nodes are "
                f"numbered from 0 to {len(traffic) - 1}"
            )
        if absent:
            log.warning("nodes named are not in this run", source=source, nodes=absent[:10])
