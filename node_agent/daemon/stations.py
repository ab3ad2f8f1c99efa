"""An agent's stations, one for each lane, and their checkpoints."""

from collections import Counter
from pathlib import Path

from kiss_base.files import make_folder
from kiss_base.logs import log
from kiss_base.seeds import draw_seed
from node_agent import checkpoint
from node_agent.daemon.checkpointer import Checkpointer
from node_agent.lanes.further import lane_folder, lane_seed, shared_mac
from node_agent.learning_curve import resume_curve
from node_agent.mac.mac import Mac
from node_agent.settings import NodeSettings
from node_agent.station import Station
from node_agent.traffic.sources import Traffic
from slot_protocol import Result


class Stations:
    """The first lane's state is in the state folder itself, and lane K's in `lane-K` there."""

    def __init__(
        self,
        node_id: str,
        seed: int | None,
        settings: NodeSettings,
        link: Traffic | None,
        state_dir: Path | None,
        checkpoint_s: float,
    ) -> None:
        self.all: list[Station] = []
        self.checkpointers: list[Checkpointer] = []
        self._node_id, self._settings, self._link = node_id, settings, link
        self._state_dir, self._checkpoint_s = state_dir, checkpoint_s
        self._ticks = 0
        self._inherited: Counter[str] = Counter()
        self.first = self._open(seed, link, state_dir)

    def open_lane(self, lane: int) -> Station:
        folder = None if self._state_dir is None else lane_folder(self._state_dir, lane)
        if folder is not None:
            make_folder(folder)
        # Real frames belong to no lane.
        traffic = shared_mac(self.first) if self._link is None else self.first.mac
        return self._open(lane_seed(self.first, lane), traffic, folder)

    @property
    def result_counts(self) -> list[int]:
        return [sum(each.result_counts[result] for each in self.all) for result in Result]

    def counters(self) -> Counter[str]:
        """What this process has done. A crash takes a checkpoint's totals back, but not these."""
        counters: Counter[str] = Counter()
        for station in self.all:
            counters.update(_totals(station))
        counters.subtract(self._inherited)
        return counters

    @property
    def updates(self) -> int:
        return sum(station.updates for station in self.all)

    @property
    def skipped_updates(self) -> int:
        return sum(station.skipped_updates for station in self.all)

    def tick(self, now: float) -> None:
        """One lane at a time, as the node cannot act while it takes a snapshot."""
        self._ticks += 1
        if self.checkpointers:
            self.checkpointers[self._ticks % len(self.checkpointers)].tick(now)

    def wait(self) -> None:
        for checkpointer in self.checkpointers:
            checkpointer.wait()

    def save_now(self) -> None:
        for checkpointer in self.checkpointers:
            checkpointer.save_now()

    def _open(
        self, seed: int | None, traffic: Traffic | Mac | None, folder: Path | None
    ) -> Station:
        path = None if folder is None else folder / checkpoint.FILE_NAME
        if path is not None and path.exists():
            station = self._resume(seed, traffic, path)
        else:
            seed = draw_seed() if seed is None else seed
            station = Station(self._node_id, seed, self._settings, traffic)
        self.all.append(station)
        self._inherited.update(_totals(station))
        if path is not None:
            self.checkpointers.append(Checkpointer(station, path, self._checkpoint_s))
        return station

    def _resume(self, seed: int | None, traffic: Traffic | Mac | None, path: Path) -> Station:
        saved = checkpoint.read_checkpoint(path)
        station = Station(self._node_id, saved.seed, self._settings, traffic)
        checkpoint.resume(station, saved, path)
        resume_curve(station.curve, path.parent)
        if seed not in (None, saved.seed):
            log.warning(
                f"seed {seed} has no effect: {path} goes on with its own seed, {saved.seed}"
            )
        log.info("resumed", checkpoint=str(path), slots=sum(station.result_counts))
        return station


def _totals(station: Station) -> dict[str, int]:
    results = {result.name.lower(): station.result_counts[result] for result in Result}
    return results | {"updates": station.updates, "skipped_updates": station.skipped_updates}
