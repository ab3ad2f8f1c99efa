"""One trace from the records of several stations, none of which sees the whole channel."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping

from channel_emulator.record import Outcome, SlotRecord
from radio_bridge.record import StationSlot
from slot_protocol import Result
from slot_protocol.roster import ActivePeriod


class _Station:
    def __init__(self, present: bool) -> None:
        self.rows: deque[StationSlot] = deque()
        self.ended = False
        self._present = present

    def take(self, slot: int) -> StationSlot:
        """A station has no row while it searches for the beacon, and its node misses those."""
        while self.rows and self.rows[0].slot < slot:
            self.rows.popleft()
        if self.rows and self.rows[0].slot == slot:
            self._present = self.rows[0].result is not None
            return self.rows.popleft()
        return StationSlot(slot, Result.MISSED if self._present and self.rows else None)


class TraceMerger:
    """Lines the rows up by the radios' common clock. The earliest of them is in slot 0."""

    def __init__(self, schedule: Mapping[str, ActivePeriod], slots: int) -> None:
        self.slot = 0  # the next one to merge
        self.attempts = 0
        self._slots = slots
        self._stations = {node: _Station(schedule[node].join == 0) for node in sorted(schedule)}
        self._origin: int | None = None
        self._present: set[str] = set()

    def add(self, node_id: str, rows: Iterable[StationSlot], ended: bool = False) -> None:
        """`ended` says that the node has left, after these rows."""
        self._stations[node_id].rows.extend(rows)
        self._stations[node_id].ended = ended

    def new_records(self) -> Iterator[SlotRecord]:
        """The slots that every station has got past."""
        stations = self._stations
        while self.slot < self._slots and self._can_go_on():
            if self._origin is None:
                self._origin = min(each.rows[0].slot for each in stations.values() if each.rows)
            rows = {node: each.take(self._origin + self.slot) for node, each in stations.items()}
            record = self._record({n: row for n, row in rows.items() if row.result is not None})
            self.slot += 1
            self.attempts += len(record.senders)
            yield record

    @property
    def rows_past_the_end(self) -> int:
        if self.slot < self._slots:
            return 0
        return sum(len(each.rows) for each in self._stations.values())

    def _can_go_on(self) -> bool:
        stations = self._stations.values()
        return all(s.rows or s.ended for s in stations) and any(s.rows for s in stations)

    def _record(self, rows: Mapping[str, StationSlot]) -> SlotRecord:
        def having(*results: Result) -> list[str]:
            return [node for node, row in rows.items() if row.result in results]

        senders, acknowledged = having(Result.ACK, Result.NO_ACK), having(Result.ACK)
        delivered = [node for node in acknowledged if rows[node].frame]
        outcome = Outcome.COLLISION if senders else Outcome.IDLE
        before, self._present = self._present, set(rows)
        return SlotRecord(
            slot=self.slot,
            outcome=int(Outcome.SUCCESS if acknowledged else outcome),
            present=len(rows),
            senders=senders,
            empty=[node for node in senders if not rows[node].frame],
            delivered=delivered,
            delays=[rows[node].waited + 1 for node in delivered],
            missed=having(Result.MISSED),
            joined=sorted(self._present - before),
            left=sorted(before - self._present),
            offered=sum(row.offered for row in rows.values()),
            dropped=[node for node, row in rows.items() if row.dropped],
            offered_to=[node for node, row in rows.items() if row.offered],
            offered_each=[row.offered for row in rows.values() if row.offered],
        )
