"""Sampling a network's counters and its daemons' memory, once a second."""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import psutil

from benchmarks.soak.network import NODES, Counters, Network

WINDOW_SLOTS = 500


class Window(NamedTuple):
    """The latest `WINDOW_SLOTS` or so, in all of which every node was present."""

    throughput: float
    least_share: float  # of the node that delivered least, where 1 is an equal share


class Watch:
    def __init__(self, network: Network) -> None:
        self.totals: Counter[str] = Counter()  # while all nodes were present and no fault was on
        self._network = network
        self._memory: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
        self._cpu_s: dict[int, float] = {}

    @property
    def cpu_s(self) -> float:
        return sum(self._cpu_s.values())

    def wait(self, seconds: float) -> None:
        for _ in self._ticks(time.monotonic() + seconds):
            pass

    def windows_until(self, end: float) -> Iterator[Window]:
        unbroken: list[Counters] = []
        for _ in self._ticks(end):
            now = self._network.counters()
            if now is None or len(now.delivered) < len(NODES):
                unbroken = []
                continue
            if unbroken and _has_restarted(unbroken[-1], now):
                unbroken = []
            if unbroken:
                self._count(unbroken[-1], now)
            unbroken.append(now)
            far_enough = (then for then in unbroken[::-1] if now.slots - then.slots >= WINDOW_SLOTS)
            if then := next(far_enough, None):
                frames = [now.delivered[node] - then.delivered[node] for node in NODES]
                share = min(frames) * len(NODES) / max(sum(frames), 1)
                yield Window(sum(frames) / (now.slots - then.slots), share)

    def memory(self, least_life_s: float) -> list[tuple[str, int, float, float]]:
        """Each long-lived daemon: its name, its life in seconds, and MB halfway and at the end."""
        found = []
        for (name, _), megabytes in self._memory.items():
            if (life := len(megabytes)) >= least_life_s:
                halfway, end = (
                    statistics.median(megabytes[at - max(life // 10, 1) : at])
                    for at in (life // 2, life)
                )
                found.append((name, life, round(halfway, 1), round(end, 1)))
        return found

    def _count(self, then: Counters, now: Counters) -> None:
        self.totals["slots"] += round(now.slots - then.slots)
        self.totals["late"] += round(now.late - then.late)
        self.totals["missed"] += round(sum(now.missed.values()) - sum(then.missed.values()))

    def _ticks(self, end: float) -> Iterator[None]:
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 1))
            self._network.check_alive()
            for name, child in self._network.running.items():
                with suppress(psutil.NoSuchProcess):
                    process = psutil.Process(child.process.pid)
                    self._memory[name, process.pid].append(process.memory_info().rss / 1e6)
                    self._cpu_s[process.pid] = sum(process.cpu_times()[:2])
            yield


def _has_restarted(then: Counters, now: Counters) -> bool:
    """A node's counts begin again when it rejoins."""
    return any(now.delivered[node] < then.delivered[node] for node in NODES)
