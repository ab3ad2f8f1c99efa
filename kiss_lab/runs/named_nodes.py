"""Checks that a channel model and an arrivals file fit the run's nodes and length."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from channel_emulator.media.doubts import doubts
from channel_emulator.media.settings import ChannelSettings
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.runs.node_plan import NodePlan
from node_agent.traffic.arrivals_file import Arrivals, arrivals_of

_MATERIAL_SHARE = 0.01
_NODES_SHOWN = 10
_NUMBER_THEM = "; to have the senders numbered, name their column device"


def check_named_nodes(channel: ChannelSettings, nodes: Sequence[NodePlan], slots: int) -> None:
    """`nodes` has every node of the run."""
    in_run = dict.fromkeys(node.node_id for node in nodes)
    geometry = channel.geometry
    if geometry.positions and geometry.radius_m is None:
        for node_id in in_run:
            if node_id not in geometry.positions and node_id != channel.access_point:
                raise InputError(
                    f"node {node_id} has no position; add it to channel.geometry.positions, or "
                    "set channel.geometry.radius_m to place it at random"
                )
    for source, named in {
        "channel.geometry.positions": list(geometry.positions),
        "channel.hidden": [node_id for side in channel.hidden for node_id in side],
        "channel.access_point": [channel.access_point] if channel.access_point else [],
    }.items():
        if absent := _absent(source, named, in_run):
            log.warning("nodes named are not in this run", source=source, nodes=absent)
    for doubt in doubts(geometry, in_run, channel.access_point):
        log.warning(doubt)

    replaying: dict[tuple[str, Arrivals], list[NodePlan]] = defaultdict(list)
    for node in nodes:
        traffic = node.settings.traffic
        if traffic.kind == "csv" and traffic.file:
            replaying[traffic.file, arrivals_of(traffic)].append(node)
    for (file, arrivals), own_nodes in replaying.items():
        _absent(file, [node_id for node_id in arrivals.by_node if node_id], in_run, _NUMBER_THEM)
        _warn_of_other_nodes(file, arrivals, replaying)
        _warn_of_unused_frames(file, arrivals, own_nodes, slots)


def _absent(source: str, named: list[str], in_run: Collection[str], advice: str = "") -> list[str]:
    absent = [node_id for node_id in named if node_id not in in_run]
    # A higher number is no slip: a sweep may run the first few nodes of a larger layout.
    slips = [name for name in absent if not (name.isdecimal() and name == str(int(name)))]
    if slips or (absent and absent == named):
        raise InputError(
            f"{source} names node {(slips or absent)[0]}, and this run's nodes are "
            f"numbered from 0 to {len(in_run) - 1}{advice}"
        )
    return absent[:_NODES_SHOWN]


def _warn_of_other_nodes(
    file: str, arrivals: Arrivals, replaying: dict[tuple[str, Arrivals], list[NodePlan]]
) -> None:
    """Rows for nodes that the run lacks, or that are in a group with other traffic."""
    takers = {node.node_id for key, own in replaying.items() if key[0] == file for node in own}
    frames = {node_id: sum(rows[1::2]) for node_id, rows in arrivals.by_node.items() if node_id}
    if others := [node_id for node_id in frames if node_id not in takers]:
        log.warning(
            f"{_part(sum(frames[node_id] for node_id in others), sum(frames.values()))} never "
            "sent: the nodes named are not in this run, or do not replay this file",
            file=file,
            nodes=others[:_NODES_SHOWN],
            nodes_in_file=len(frames),
        )


def _warn_of_unused_frames(
    file: str, arrivals: Arrivals, nodes: Sequence[NodePlan], slots: int
) -> None:
    frames: Counter[str] = Counter()
    idle = []
    # Nodes that share their rows and their queue's length are counted together.
    alike: dict[tuple[str | None, int], list[NodePlan]] = defaultdict(list)
    for node in nodes:
        alike[arrivals.key_of(node.node_id), node.settings.mac.queue].append(node)
    for (_, queue), own in alike.items():
        by_slot = sorted(arrivals.of(own[0].node_id).items())
        when, counts = np.array([(-1, 0), *by_slot], dtype=np.float64).T
        stays = [min(node.active.leave or slots, slots) - node.active.join for node in own]
        last = np.searchsorted(when, np.maximum(stays, 0)) - 1
        frames["all"] += int(counts.sum()) * len(own)
        frames["late"] += int((counts.sum() - counts.cumsum()[last]).sum())
        frames["overflowing"] += int(np.maximum(counts - queue, 0).cumsum()[last].sum())
        if not counts.any():
            idle += [node.node_id for node in own]
    if idle:
        log.warning(
            f"no arrivals for {len(idle):,} of the {counted(len(nodes), 'node')} given this file",
            file=file,
            nodes=idle[:_NODES_SHOWN],
        )
    causes = {
        "late": "due after the run ends or the node leaves; the file needs "
        f"{counted(arrivals.last_slot + 1, 'slot')} from each node's joining",
        "overflowing": "lost whatever the policy does, as more arrive in one slot than a queue "
        "holds; raise mac.queue",
    }
    for kind, cause in causes.items():
        if frames[kind] > _MATERIAL_SHARE * frames["all"]:
            log.warning(f"{_part(frames[kind], frames['all'])} {cause}", file=file)


def _part(part: int, whole: int) -> str:
    return f"{part:,} of {counted(whole, 'frame')} {'is' if part == 1 else 'are'}"
