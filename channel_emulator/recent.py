"""Throughput and fairness over the latest slots, for whoever watches a run."""

from collections import Counter, deque
from collections.abc import Collection
from itertools import chain
from typing import NamedTuple

from channel_emulator.record import SlotRecord

WINDOW_SLOTS = 2000


def jain_index(shares: Collection[float]) -> float:
    """From 1/n, when one takes all, to 1, when all are equal; 0 when nobody gets anything."""
    squares = sum(share * share for share in shares)
    return sum(shares) ** 2 / (len(shares) * squares) if squares else 0.0


class Progress(NamedTuple):
    slot: int
    nodes: int
    throughput: float
    fairness: float


class RecentSlots:
    def __init__(self) -> None:
        self._deliveries: deque[list[str]] = deque(maxlen=WINDOW_SLOTS)
        self._present: set[str] = set()
        self._slots = 0

    def add(self, record: SlotRecord) -> None:
        self._slots = record.slot + 1
        self._deliveries.append(record.delivered)
        if record.joined or record.left:
            self._present = self._present.union(record.joined).difference(record.left)

    def delivered(self) -> Counter[str]:
        return Counter(chain.from_iterable(self._deliveries))

    def progress(self) -> Progress:
        delivered = self.delivered()
        return Progress(
            self._slots,
            len(self._present),
            round(delivered.total() / max(len(self._deliveries), 1), 4),
            round(jain_index([delivered[node_id] for node_id in self._present]), 4),
        )
