"""From a trace to counts: what each node did, and what the channel saw, in any span of slots."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from channel_emulator.record import Outcome

Integers = NDArray[np.int64]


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
    ASLEEP = 10
    LONE_ATTEMPTS = 11  # with no other sender in the slot
    OFFERED = 12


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

    def add(self, other: "Counts", spans: Integers) -> None:
        """Add each span of `other` to the one that `spans`, which never falls, gives for it."""
        targets, starts = np.unique(spans, return_index=True)
        self.nodes[targets] += np.add.reduceat(other.nodes, starts)
        self.channel[targets] += np.add.reduceat(other.channel, starts)


def cells(id_lists: pa.ListArray, ids: pa.Array) -> tuple[Integers, Integers]:
    """The row and the node of each id in a column."""
    rows = np.repeat(np.arange(len(id_lists)), id_lists.value_lengths().fill_null(0).to_numpy())
    return rows, pc.index_in(id_lists.flatten(), ids).to_numpy()


class SlotCounter:
    """Takes a trace's batches in order.

    `frames` has each node's ALOHA-Q frame, or None, and `sleeps` whether it sleeps unless it sends.
    """

    def __init__(
        self, ids: Sequence[str], frames: Sequence[int | None], sleeps: Sequence[bool]
    ) -> None:
        self._sleeps = np.array(sleeps, np.bool_)
        self._ids = pa.array(ids, pa.string())
        self._frames = np.array([frame or 0 for frame in frames], np.int64)
        self._present = np.zeros(len(ids), np.int64)
        self._last_position = np.full(len(ids), -1)
        self._slot = 0

    def count(self, batch: pa.RecordBatch, starts: Integers) -> Counts:
        """The counts of the spans that begin at these rows, the first of which is 0."""
        counts = Counts.zeros(len(starts), len(self._ids))
        lengths = np.diff(starts, append=batch.num_rows)
        span_of_row = np.repeat(np.arange(len(starts)), lengths)

        def tally(what: PerNode, rows: Integers, nodes: Integers, amount: ArrayLike = 1) -> None:
            np.add.at(counts.nodes[:, what], (span_of_row[rows], nodes), np.asarray(amount))

        outcome = batch["outcome"].to_numpy()
        counts.channel[:, PerSlot.SLOTS] = lengths
        for what, values in (
            (PerSlot.IDLE, outcome == Outcome.IDLE),
            (PerSlot.COLLISIONS, outcome == Outcome.COLLISION),
            (PerSlot.OFFERED, batch["offered"].to_numpy()),
        ):
            counts.channel[:, what] = np.add.reduceat(values, starts, dtype=np.int64)
        counts.nodes[:, PerNode.PRESENT] = self._slots_present(batch, span_of_row, starts, lengths)

        senders, delivered = (
            cells(batch["senders"], self._ids),
            cells(batch["delivered"], self._ids),
        )
        tally(PerNode.ATTEMPTS, *senders)
        is_lone = np.bincount(senders[0])[senders[0]] == 1
        tally(PerNode.LONE_ATTEMPTS, *senders, is_lone)
        if "offered_to" in batch.schema.names:
            frames = batch["offered_each"].flatten().to_numpy()
            tally(PerNode.OFFERED, *cells(batch["offered_to"], self._ids), frames)
        tally(PerNode.DELIVERED, *delivered)
        tally(PerNode.DELAY, *delivered, batch["delays"].flatten().to_numpy())
        tally(PerNode.DROPPED, *cells(batch["dropped"], self._ids))
        tally(PerNode.MISSED, *cells(batch["missed"], self._ids))
        awake = counts.nodes[:, PerNode.ATTEMPTS] + counts.nodes[:, PerNode.MISSED]
        counts.nodes[:, PerNode.ASLEEP] = self._sleeps * (counts.nodes[:, PerNode.PRESENT] - awake)

        rows, nodes = cells(batch["empty"], self._ids)
        tally(PerNode.EMPTY_ATTEMPTS, rows, nodes)
        won_empty = outcome == Outcome.SUCCESS
        won_empty[delivered[0]] = False
        # Under capture the trace does not say which empty sender won: the first takes it.
        rows, first = np.unique(rows, return_index=True)
        tally(PerNode.EMPTY_SUCCESSES, rows, nodes[first], won_empty[rows])

        rows, nodes, switched = self._framed_attempts(*senders)
        tally(PerNode.FRAMED_ATTEMPTS, rows, nodes)
        tally(PerNode.SWITCHES, rows[switched], nodes[switched])
        self._slot += batch.num_rows
        return counts

    def _slots_present(
        self, batch: pa.RecordBatch, span_of_row: Integers, starts: Integers, lengths: Integers
    ) -> Integers:
        """As if each change came at the start of its span, less the slots by which it did not."""
        changes, too_early = np.zeros((2, len(starts), len(self._ids)), np.int64)
        for column, change in (("joined", 1), ("left", -1)):
            rows, nodes = cells(batch[column], self._ids)
            spans = span_of_row[rows]
            np.add.at(changes, (spans, nodes), change)
            np.add.at(too_early, (spans, nodes), change * (rows - starts[spans]))
        present_at_end = self._present + changes.cumsum(axis=0)
        self._present = present_at_end[-1]
        slots: Integers = present_at_end * lengths[:, None] - too_early
        return slots

    def _framed_attempts(
        self, rows: Integers, nodes: Integers
    ) -> tuple[Integers, Integers, NDArray[np.bool_]]:
        """ALOHA-Q's attempts that follow an earlier one, and whether each is in another slot."""
        framed = np.flatnonzero(self._frames[nodes])
        by_node = framed[np.argsort(nodes[framed], kind="stable")]
        rows, nodes = rows[by_node], nodes[by_node]
        position = (self._slot + rows) % self._frames[nodes]
        is_first, is_last = np.diff(nodes, prepend=-1) != 0, np.diff(nodes, append=-1) != 0
        previous = np.where(is_first, self._last_position[nodes], np.roll(position, 1))
        self._last_position[nodes[is_last]] = position[is_last]
        follows = previous >= 0
        return rows[follows], nodes[follows], (position != previous)[follows]
