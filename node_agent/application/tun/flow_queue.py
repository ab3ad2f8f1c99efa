"""Flow queueing with CoDel (RFC 8290 and RFC 8289).

Flows take turns and a new one goes first, so a ping does not wait behind a transfer. A flow whose
packets keep waiting longer than `target` loses some, which tells TCP to slow down.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

QUANTUM = 1500  # the bytes that a flow may send in one turn
_INTERVAL_IN_TARGETS = 10


@dataclass(eq=False)
class _Flow:
    key: bytes
    packets: deque[tuple[float, bytes]] = field(default_factory=deque)  # with when each came
    backlog: int = 0
    deficit: int = QUANTUM
    # CoDel's state, under the names of RFC 8289.
    first_above_time: float | None = None
    dropping: bool = False
    drop_next: float = 0.0
    count: int = 0
    lastcount: int = 0

    def pop(self) -> tuple[float, bytes]:
        arrived, packet = self.packets.popleft()
        self.backlog -= len(packet)
        return arrived, packet


class FlowQueue:
    """Holds up to `limit` packets. Time may be in any unit. Each drop calls `on_drop(cause)`."""

    def __init__(self, limit: int, target: float, on_drop: Callable[[str], None]) -> None:
        self._limit = limit
        self.target = target
        self._on_drop = on_drop
        self._length = 0
        # Each flow in `_flows` is in just one of the two lists.
        self._flows: dict[bytes, _Flow] = {}
        self._new: deque[_Flow] = deque()
        self._old: deque[_Flow] = deque()

    def __len__(self) -> int:
        return self._length

    @property
    def _interval(self) -> float:
        return _INTERVAL_IN_TARGETS * self.target

    def put(self, key: bytes, packet: bytes, now: float) -> None:
        if key not in self._flows:
            self._flows[key] = _Flow(key)
            self._new.append(self._flows[key])
        flow = self._flows[key]
        flow.packets.append((now, packet))
        flow.backlog += len(packet)
        self._length += 1
        if self._length > self._limit:
            self._shed()

    def _shed(self) -> None:
        fattest = max(self._flows.values(), key=lambda flow: flow.backlog)
        fattest.pop()
        self._length -= 1
        self._on_drop("queue_full")
        if not fattest.packets:  # or flows would pile up while nothing is sent
            (self._new if fattest in self._new else self._old).remove(fattest)
            del self._flows[fattest.key]

    def get(
        self, now: float, may_go: Callable[[bytes], bool] = lambda packet: True
    ) -> bytes | None:
        """A flow whose next packet may not go yet is passed over, and holds up no other."""
        passed_over: list[_Flow] = []
        packet = self._next(now, may_go, passed_over)
        self._old.extend(passed_over)
        return packet

    def _next(
        self, now: float, may_go: Callable[[bytes], bool], passed_over: list[_Flow]
    ) -> bytes | None:
        while turns := self._new or self._old:
            flow = turns[0]
            if flow.packets and not may_go(flow.packets[0][1]):
                passed_over.append(turns.popleft())
                continue
            if flow.deficit > 0 and flow.packets:
                packet = self._codel(flow, now)
                flow.deficit -= len(packet)
                return packet
            turns.popleft()
            # An empty new flow takes a turn as an old one, or it could stay new and starve those.
            if not flow.packets and (turns is self._old or len(self._flows) > 2 * self._limit):
                del self._flows[flow.key]
                continue
            if flow.deficit <= 0:
                flow.deficit += QUANTUM
            self._old.append(flow)
        return None

    def _codel(self, flow: _Flow, now: float) -> bytes:
        """The flow's next packet that is not dropped. Its last one never is."""
        while True:
            arrived, packet = flow.pop()
            self._length -= 1
            if now - arrived < self.target or flow.backlog <= QUANTUM:
                flow.first_above_time, flow.dropping = None, False
                return packet
            if flow.first_above_time is None:
                flow.first_above_time = now + self._interval
            if now < (flow.drop_next if flow.dropping else flow.first_above_time):
                return packet
            self._schedule_next_drop(flow, now)
            self._on_drop("queue_delay")

    def _schedule_next_drop(self, flow: _Flow, now: float) -> None:
        if flow.dropping:
            flow.count += 1
        else:  # if the delay is soon back, start at the rate that last brought it down
            is_soon = now - flow.drop_next < 16 * self._interval
            flow.count = flow.lastcount = max(1, flow.count - flow.lastcount) if is_soon else 1
            flow.dropping, flow.drop_next = True, now
        flow.drop_next += self._interval / math.sqrt(flow.count)
