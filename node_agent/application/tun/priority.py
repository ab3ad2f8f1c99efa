"""Urgent packets go first, but cannot starve the rest."""

from collections.abc import Callable

from node_agent.application.tun.flow_queue import QUANTUM, FlowQueue

_URGENT_SHARE = 3  # while both kinds wait, so many urgent bytes go for each other byte
_MOST_CREDIT = _URGENT_SHARE * QUANTUM


class PriorityQueue:
    """Two flow queues of `limit` packets each."""

    def __init__(self, limit: int, target: float, on_drop: Callable[[str], None]) -> None:
        self._queues = {urgent: FlowQueue(limit, target, on_drop) for urgent in (True, False)}
        self._credit = _MOST_CREDIT

    def __len__(self) -> int:
        return len(self._queues[True]) + len(self._queues[False])

    def set_target(self, target: float) -> None:
        for queue in self._queues.values():
            queue.target = target

    def put(self, key: bytes, packet: bytes, now: float, is_urgent: bool) -> None:
        self._queues[is_urgent].put(key, packet, now)

    def get(
        self, now: float, may_go: Callable[[bytes], bool] = lambda packet: True
    ) -> bytes | None:
        for is_urgent in (True, False) if self._credit > 0 else (False, True):
            if (packet := self._queues[is_urgent].get(now, may_go)) is not None:
                if not is_urgent:
                    self._credit = min(self._credit + _URGENT_SHARE * len(packet), _MOST_CREDIT)
                elif self._queues[False] and self._credit > 0:
                    self._credit -= len(packet)
                return packet
        return None
