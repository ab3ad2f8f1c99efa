"""A run's summary and time series, from its trace."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from channel_emulator.trace_segments import StoredTrace, stored_trace
from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.metrics import figures
from kiss_lab.metrics.belonging import foreign_trace
from kiss_lab.metrics.catalogue import METRICS
from kiss_lab.metrics.collapse import collapse_warnings, without_false_convergence
from kiss_lab.metrics.counting import Counts, Integers, PerNode, PerSlot, SlotCounter
from kiss_lab.metrics.demand import Demand
from kiss_lab.metrics.excerpts import choose_slots, numbered
from kiss_lab.metrics.figures import ALL, Figures, Some
from kiss_lab.metrics.freshness import Ages, Deadlines
from kiss_lab.metrics.recorded import Recorded, read_recorded
from kiss_lab.metrics.shortfalls import Shortfall, shortfalls, skipped_updates
from kiss_lab.metrics.streaming import Convergence, Delays, ShortTermFairness, digest_lines
from kiss_lab.runs.folder import is_traceless_radio_run, natural_order
from kiss_lab.runs.radio_record import read_radio_record

Summary = dict[str, Any]

FORMAT_VERSION = 1
MAX_WINDOWS = 10_000
_USUAL_WINDOWS = 60
_LEAST_USUAL_WINDOW = 100

SERIES = (
    "nodes_present",
    "throughput",
    "fairness",
    "fairness_so_far",
    "attempt_probability",
    "failure_rate",
    "slot_switch_rate",
    "collision_share",
    "idle_share",
    "empty_success_share",
    "offered_load",
)
_NODE_COUNTS = {
    "delivered": PerNode.DELIVERED,
    "attempts": PerNode.ATTEMPTS,
    "slots_present": PerNode.PRESENT,
    "empty_attempts": PerNode.EMPTY_ATTEMPTS,
    "empty_successes": PerNode.EMPTY_SUCCESSES,
    "dropped": PerNode.DROPPED,
    "missed": PerNode.MISSED,
}
_NODE_FIGURES = (
    "throughput",
    "attempt_probability",
    "failure_rate",
    "slot_switch_rate",
    "delay_mean",
    "energy_per_frame",
)


@dataclass(frozen=True)
class Measured:
    """A run's figures. The two tables are worked out when first asked for."""

    summary: Summary
    window: int
    _windows: Counts
    _recorded: Recorded
    # How many frames of the second half had each delay.
    delays: Mapping[int, int] = field(default_factory=dict)

    @property
    def slots(self) -> range:
        return slots_of(self.summary)

    @cached_property
    def series(self) -> pa.Table:
        """A row for each window of slots."""
        rows = []
        so_far = np.zeros(self._windows.nodes.shape[1:], np.int64)
        for index, nodes in enumerate(self._windows.nodes):
            channel = self._windows.channel[index]
            so_far += nodes
            row = figures.of_network(nodes, channel, self._recorded.energy)
            # With no frame delivered there is nothing to share, fairly or not.
            row["fairness"] = row["fairness"] or None
            row["fairness_so_far"] = figures.fairness(so_far) or None
            slot = self.slots.start + index * self.window
            rows.append(row | {"slot": slot, "slots": channel[PerSlot.SLOTS]})
        columns = {"slot": pa.int64(), "slots": pa.int64()} | dict.fromkeys(SERIES, pa.float64())
        return pa.Table.from_pylist(rows, pa.schema(columns))

    @cached_property
    def node_series(self) -> pa.Table:
        """A row for each window and each node present in it."""
        windows, nodes = np.nonzero(self._windows.nodes[:, PerNode.PRESENT])
        counts = self._windows.nodes[windows, :, nodes].T
        named = self.summary["per_node"]
        return pa.table(
            {
                "slot": self.slots.start + windows * self.window,
                "id": pa.array([node["id"] for node in named], pa.string()).take(nodes),
                "group": pa.array([node["group"] for node in named], pa.string()).take(nodes),
                "slots_present": counts[PerNode.PRESENT],
                "attempts": counts[PerNode.ATTEMPTS],
                "delivered": counts[PerNode.DELIVERED],
                "throughput": counts[PerNode.DELIVERED]
                / self._windows.channel[windows, PerSlot.SLOTS],
            }
        )


def slots_of(summary: Summary) -> range:
    """The slots that a summary covers."""
    first = summary.get("first_slot", 0)
    return range(first, first + summary["slots"])


def measure(folder: Path | str, window: int | None = None, slots: slice | None = None) -> Measured:
    """Works on a finished, running or killed run. `window` is the slots in a point of a series.

    `slots` picks a part of the run, which is then measured as if it were a run of its own.
    """
    folder = Path(folder)
    if is_traceless_radio_run(folder):
        raise InputError(
            f"{folder} is a run of `kiss radio`, which has no trace to measure; `kiss report` "
            "shows its result, and `kiss export` and `kiss explain` take its checkpoints"
        )
    with stored_trace(folder) as trace:
        return _measure(folder, trace, window, slots or slice(None))


def _measure(folder: Path, trace: StoredTrace, window: int | None, wanted: slice) -> Measured:
    span, end, gaps = choose_slots(trace.stretches(), wanted)
    slots, damage = len(span), trace.damage if span.stop == end else ""
    ids, late_slots = _survey(trace, span)
    recorded = read_recorded(folder)
    if window is None:
        window = round_up(max(slots / _USUAL_WINDOWS, _LEAST_USUAL_WINDOW))
    if window < 1 or slots > window * MAX_WINDOWS:
        least = max(math.ceil(slots / MAX_WINDOWS), 1)
        raise InputError(
            f"a window must be at least {counted(least, 'slot')} in a run of {slots:,}"
        )
    half = slots // 2

    groups = [recorded.group_of(node) for node in ids]
    counter = SlotCounter(
        ids, [each.aloha_q_frame for each in groups], [each.sensing == "none" for each in groups]
    )
    halves, windows = Counts.zeros(2, len(ids)), Counts.zeros(math.ceil(slots / window), len(ids))
    short_term = ShortTermFairness(half, recorded.metrics.short_window, len(ids))
    convergence, delays, digest = Convergence(slots, len(ids)), Delays(), hashlib.sha256()
    ages = Ages(ids, half)
    deadlines = Deadlines(ids, [each.deadline for each in groups], range(half, slots))
    for first, batch in numbered(trace.excerpt(span)):
        ages.add(first, batch)
        deadlines.add(first, batch)
        digest.update(digest_lines(batch))
        delays.add(batch["delays"][max(half - first, 0) :].flatten().to_numpy())
        # Count in the longest spans that cross nobody's boundary.
        every = np.arange(first, first + batch.num_rows)
        cuts = (every == first) | (every == half) | (every % window == 0)
        starts = every[cuts | short_term.starts_at(every) | convergence.starts_at(every)]
        counts = counter.count(batch, starts - first)
        halves.add(counts, (starts >= half).astype(np.int64))
        windows.add(counts, starts // window)
        short_term.add(starts, counts)
        convergence.add(starts, counts)

    nodes, channel, demand = halves.nodes[1], halves.channel[1], Demand(halves, groups)

    def of_some(some: Some) -> Figures:
        return (
            figures.time_throughput(nodes[:, some], channel, recorded.channel.idle_slot)
            | ages.figures(some, demand.saturated)
            | deadlines.figures(some)
            | {"demand_fairness": demand.fairness(some)}
        )

    found = figures.of_network(nodes, channel, recorded.energy) | of_some(ALL)
    found |= {f"delay_p{percent}": delays.percentile(percent) for percent in (50, 95, 99)}
    found["fairness_whole_run"] = figures.fairness(halves.nodes.sum(axis=0))
    found["fairness_short"] = short_term.mean()
    found["slots_to_converge"] = convergence.slot(found["throughput"] or 0.0)
    found["slots_to_converge_fairly"] = convergence.fair_slot(
        *(found[name] or 0.0 for name in ("throughput", "fairness", "nodes_present"))
    )
    found = without_false_convergence(found)
    totals = halves.nodes.sum(axis=(0, 2)).tolist()
    missed = Shortfall(totals[PerNode.MISSED], totals[PerNode.PRESENT], found["missed_share"])
    if radio := read_radio_record(folder):
        lost = radio.added_to(shortfalls(missed, late=None, skipped=skipped_updates(folder)))
    elif recorded.emulator.slot_ms is None:  # lockstep waits for everything
        lost = shortfalls(missed, late=Shortfall(0, slots), skipped=Shortfall(0, 0))
    else:
        late = None if late_slots is None else Shortfall(late_slots, slots)
        lost = shortfalls(missed, late, skipped_updates(folder))
    if damage:
        log.warning("trace damaged", cause=damage)
        lost["warnings"].insert(0, f"{damage}. The figures cover the slots before the damage.")
    lost["warnings"] += [*gaps, *collapse_warnings(nodes, ids, recorded)]
    if not damage:
        whole = digest.hexdigest() if span == range(end) else None
        lost["warnings"][:0] = foreign_trace(folder, recorded.slots, end, whole)
    summary = {
        "format": FORMAT_VERSION,
        "nodes": len(ids),
        "slots": slots,
        **({"first_slot": span.start} if span.start else {}),
        "complete": recorded.slots in (None, end) and not damage,
        "seed": recorded.seed,
        "trace_sha256": digest.hexdigest(),
        "saturated": demand.is_saturated(),
        "told_node_count": any(group.told_node_count for group in groups),
        **{name: found[name] for name in METRICS},
        **lost,
        "groups": _per_group(nodes, slots - half, ids, recorded, demand, of_some),
        "per_node": _per_node(nodes, slots - half, ids, recorded, demand),
    }
    return Measured(summary, window, windows, recorded, delays.frames)


def _survey(trace: StoredTrace, slots: range) -> tuple[list[str], int | None]:
    """The ids of all who were present, and the late slots, which release 0.1.0 did not record."""
    late: int | None = 0
    ids: set[str] = set()
    for batch in trace.excerpt(slots):
        ids.update(batch["joined"].flatten().to_pylist())
        late = (late or 0) + batch["late"].true_count if "late" in batch.schema.names else None
    return sorted(ids, key=natural_order), late


def round_up(least: float) -> int:
    """The first of 1, 2, 5, 10, 20, 50 and so on that is at least `least`."""
    round_numbers = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return int(next(number for number in round_numbers if number >= least))


def _per_group(
    nodes: Integers,
    slots: int,
    ids: list[str],
    recorded: Recorded,
    demand: Demand,
    of_some: Callable[[Some], Figures],
) -> list[Summary]:
    rows = []
    for group in recorded.members if recorded.groups else ():
        own = np.isin(ids, group.ids)
        rows.append(
            {"name": group.name, "policy": group.policy, "nodes": len(group.ids)}
            | {"saturated": demand.is_saturated(own), "told_node_count": group.told_node_count}
            | figures.of_nodes(nodes[:, own], slots, recorded.energy)
            | demand.served(own)
            | of_some(own)
        )
    return rows


def _per_node(
    nodes: Integers, slots: int, ids: list[str], recorded: Recorded, demand: Demand
) -> list[Summary]:
    rows = []
    for index, node in enumerate(ids):
        own = figures.of_nodes(nodes[:, [index]], slots, recorded.energy)
        rows.append(
            {"id": node, "group": recorded.group_of(node).name}
            | {name: int(nodes[row, index]) for name, row in _NODE_COUNTS.items()}
            | {"failed": figures.failed(nodes[:, index])}
            | {name: own[name] for name in _NODE_FIGURES}
            | demand.served(slice(index, index + 1))
        )
    return rows
