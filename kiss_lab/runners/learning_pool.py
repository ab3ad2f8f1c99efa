"""The updates that a slot's nodes owe, run on several threads.

Nodes share nothing, so the order of their work cannot change the trace. Only the built-in learner
on the fused engine leaves the main thread: a user's code may share state between its nodes.
"""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Act, Result

# Weights times batch size. A smaller update is too short to be worth waking a thread for.
_LEAST_UPDATE_SIZE = 2_000_000


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def gains_from_threads(station: Station) -> bool:
    from node_agent.policies.kiss import KissPolicy

    policy = station.policy
    return type(policy) is KissPolicy and policy.unlocked_update_size >= _LEAST_UPDATE_SIZE


class PooledNode(Node):
    """While it has a pool, it leaves its updates to that, and the action that follows them."""

    pool: "LearningPool | None" = None
    failure: Exception | None = None
    _open_slot = 0

    def _apply_feedback(self, result: Result, frame: bytes | None) -> None:
        if self.pool is None:
            super()._apply_feedback(result, frame)
        else:
            self.station.apply_feedback(result, frame)

    def _decide(self, slot: int) -> Act | None:  # type: ignore[override]
        if self.pool is None or not self.station.policy.owed_updates:
            return self.station.act(slot, self.lanes)
        self._open_slot = slot
        self.pool.add(self)
        return None

    def work(self, *, one_update: bool) -> bool:
        """Run updates, and decide once none is owed. Returns whether work is left."""
        station = self.station
        try:
            station.train(1 if one_update else station.policy.owed_updates)
            if station.policy.owed_updates:
                return True
            self._act = station.act(self._open_slot, self.lanes)
        except Exception as error:
            self.failure = error
        return False

    @property
    def action(self) -> Act:
        assert self._act is not None
        return self._act


class LearningPool:
    """The caller's thread and `threads - 1` helpers, which work only during `catch_up`."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._helpers = ThreadPoolExecutor(threads - 1, "kiss-learning")
        self._added: list[PooledNode] = []
        self._waiting: deque[PooledNode] = deque()
        self._closed = False
        # The executor loses track of a thread if Ctrl-C comes as it starts, so none starts later.
        started = Event()
        try:
            for _ in range(threads - 1):
                self._helpers.submit(started.wait)
        finally:
            started.set()

    def add(self, node: PooledNode) -> None:
        self._added.append(node)

    def catch_up(self) -> list[PooledNode]:
        """The nodes that were added, in that order. Each now has its action or a failure."""
        nodes, self._added = self._added, []
        self._waiting.extend(nodes)
        helping = [
            self._helpers.submit(self._work) for _ in range(min(self._threads, len(nodes)) - 1)
        ]
        self._work()
        for helper in helping:
            if not helper.cancel():  # one that has not started has nothing left to do
                helper.result()
        return nodes

    def _work(self) -> None:
        waiting = self._waiting
        while not self._closed:
            try:
                node = waiting.popleft()
            except IndexError:
                return
            # The last few nodes take turns, so that the threads finish together.
            if node.work(one_update=0 < len(waiting) < self._threads):
                waiting.append(node)

    def close(self) -> None:
        """After an interrupt, this waits only for the updates that are under way."""
        self._closed = True
        self._helpers.shutdown()


@contextmanager
def learning_pool(nodes: Iterable[Node], threads: int | None) -> Iterator[LearningPool | None]:
    """A pool of at most `threads`, or of one for each core, if these nodes can use one.

    No thread outlives the block, so the nodes can then be copied and the process forked.
    """
    pooled = [node for node in nodes if isinstance(node, PooledNode)]
    threads = min(threads or usable_cores(), len(pooled))
    if threads < 2:
        yield None
        return
    pool = LearningPool(threads)
    for node in pooled:
        node.pool = pool
    try:
        yield pool
    finally:
        pool.close()
        for node in pooled:
            node.pool = None
