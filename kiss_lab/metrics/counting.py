"""From a trace to counts: what each node did, and what the channel saw, in any span of slots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from channel_emulator.record import Outcome

Integers = NDArray[np.int64]

# Slots times nodes counted at once, which bounds the memory.
_CELLS_AT_ONCE = 32_768


class PerNode(IntEnum):
    PRESENT = 0
    ATTEMPTS = 1
    DELIVERED = 2
    EMPTY_ATTEMPTS = 3
    EMPTY_SUCCESSES = 4
    DROPPED = 5
    MISSED = 6
    DELAY = 7
    FRAMED_ATTEMPTS = 8  # by an ALOHA-Q node, but for its first
    SWITCHES = 9


class PerSlot(IntEnum):
    SLOTS = 0
    IDLE = 1
    COLLISIONS = 2
    OFFERED = 3


@dataclass(frozen=True)
class Counts:
    """The first axis of both arrays runs over consecutive spans of slots."""

    nodes: Integers  # (span, PerNode, node)
    channel: Integers  # (span, PerSlot)

    @classmethod
    def zeros(cls, spans: int, nodes: int) -> Self:
        return cls(
            np.zeros((spans, len(PerNode), nodes), np.int64),
            np.zeros((spans, len(PerSlot)), np.int64),
        )

    def __len__(self) -> int:
        return len(self.channel)

    def add(self, slots: "Counts", spans: Integers) -> None:
        """Add each of `slots` to the span that `spans`, which never falls, gives for it."""
        targets, starts = np.unique(spans, return_index=True)
        self.nodes[targets] += np.add.reduceat(slots.nodes, starts)
        self.channel[targets] += np.add.reduceat(slots.channel, starts)


class SlotCounter:
    """Takes a trace's batches in order. `frames` has each node's ALOHA-Q frame, or None."""

    def __init__(self, ids: Sequence[str], frames: Sequence[int | None]) -> None:
        self._ids = pa.array(ids, pa.string())
        self._frames = np.array([frame or 0 for frame in frames], np.int64)
        self._present = np.zeros(len(ids), np.int64)
        self._last_position = np.full(len(ids), -1)
        self._slot = 0

    def count(self, batch: pa.RecordBatch) -> Iterator[tuple[Integers, Counts]]:
        """The batch in pieces: the numbers of some slots, and their counts with a span each."""
        step = max(_CELLS_AT_ONCE // max(len(self._ids), 1), 1)
        for start in range(0, batch.num_rows, step):
            piece = batch.slice(start, step)
            yield np.arange(self._slot, self._slot + piece.num_rows), self._count(piece)
            self._slot += piece.num_rows

    def _count(self, batch: pa.RecordBatch) -> Counts:
        counts = Counts.zeros(batch.num_rows, len(self._ids))
        per_node, per_slot = counts.nodes.swapaxes(0, 1), counts.channel.T
        outcome = batch["outcome"].to_numpy()
        per_slot[PerSlot.SLOTS] = 1
        per_slot[PerSlot.IDLE] = outcome == Outcome.IDLE
        per_slot[PerSlot.COLLISIONS] = outcome == Outcome.COLLISION
        per_slot[PerSlot.OFFERED] = batch["offered"].to_numpy()

        present = per_node[PerNode.PRESENT]
        present[0] = self._present
        present[self._cells(batch["joined"])] += 1
        present[self._cells(batch["left"])] -= 1
        present[:] = present.cumsum(axis=0)
        self._present = present[-1].copy()

        senders, delivered = self._cells(batch["senders"]), self._cells(batch["delivered"])
        per_node[PerNode.ATTEMPTS][senders] = 1
        per_node[PerNode.DELIVERED][delivered] = 1
        per_node[PerNode.DELAY][delivered] = batch["delays"].flatten().to_numpy()
        per_node[PerNode.DROPPED][self._cells(batch["dropped"])] = 1
        per_node[PerNode.MISSED][self._cells(batch["missed"])] = 1

        rows, nodes = self._cells(batch["empty"])
        per_node[PerNode.EMPTY_ATTEMPTS][rows, nodes] = 1
        won_empty = outcome == Outcome.SUCCESS
        won_empty[delivered[0]] = False
        # Under capture the trace does not say which empty sender won: the first takes it.
        rows, first = np.unique(rows, return_index=True)
        per_node[PerNode.EMPTY_SUCCESSES][rows, nodes[first]] = won_empty[rows]

        if self._frames.any():
            self._count_switches(per_node, *senders)
        return counts

    def _cells(self, id_lists: pa.ListArray) -> tuple[Integers, Integers]:
        """The row and the node of each id in a column."""
        rows = np.repeat(np.arange(len(id_lists)), id_lists.value_lengths().to_numpy())
        return rows, pc.index_in(id_lists.flatten(), self._ids).to_numpy()

    def _count_switches(self, per_node: Integers, rows: Integers, nodes: Integers) -> None:
        framed = np.flatnonzero(self._frames[nodes])
        by_node = framed[np.argsort(nodes[framed], kind="stable")]
        rows, nodes = rows[by_node], nodes[by_node]
        position = (self._slot + rows) % self._frames[nodes]
        is_first, is_last = np.diff(nodes, prepend=-1) != 0, np.diff(nodes, append=-1) != 0
        previous = np.where(is_first, self._last_position[nodes], np.roll(position, 1))
        self._last_position[nodes[is_last]] = position[is_last]
        per_node[PerNode.FRAMED_ATTEMPTS][rows, nodes] = previous >= 0
        per_node[PerNode.SWITCHES][rows, nodes] = (previous >= 0) & (position != previous)
