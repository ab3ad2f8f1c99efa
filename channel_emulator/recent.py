"""Throughput and fairness over the latest slots, for whoever watches a run."""

from collections import Counter, deque
from itertools import chain
from typing import NamedTuple, Self

from channel_emulator import performance
from channel_emulator.record import SlotRecord

WINDOW_SLOTS = 2000


class Progress(NamedTuple):
    slot: int
    nodes: int
    throughput: float
    fairness: float

    @classmethod
    def of(cls, slot: int, delivered: list[int], window: int, departed: int = 0) -> Self:
        """From the frames that each node present, and those `departed`, delivered in `window`."""
        throughput = performance.throughput([*delivered, departed], window)
        fairness = performance.fairness(delivered)
        return cls(slot, len(delivered), round(throughput, 4), round(fairness, 4))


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
        by_node = [delivered.pop(node_id, 0) for node_id in self._present]
        return Progress.of(self._slots, by_node, len(self._deliveries), delivered.total())
