"""A run that is under way, saved now and then so that an interrupted sweep can go on from there.

Each checkpoint is a run folder named for its slot. It holds the nodes' states and the trace, and
no state of the channel: playing the trace through a new channel gives that back.
"""

import os
import shutil
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from pydantic import BaseModel, NonNegativeFloat, ValidationError

from channel_emulator.record import SlotRecord
from channel_emulator.trace import STREAM_NAME, TraceWriter, read_records
from kiss_base.errors import InputError, RunError
from kiss_base.files import read_bytes, write_atomically
from kiss_base.logs import log
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.folder import claim
from node_agent.checkpoint import FILE_NAME as CHECKPOINT_NAME
from node_agent.checkpoint import read_checkpoint
from node_agent.formulations.base import Formulation
from node_agent.learning_curve import resume_curve
from node_agent.policies.base import Policy
from node_agent.station import Station

USUAL_INTERVAL_S = 60.0
_NOTES_NAME = "progress.json"
_MAX_NOTES_BYTES = 2**23
_MOST_TIME_SAVING = 0.05  # as a share of a run's time
_MOST_INTERVALS = 10  # a save may only seem slow, if the process was suspended during it


class _Notes(BaseModel):
    cpu_s: NonNegativeFloat
    options_read: list[str]
    run: str | None = None  # releases up to 0.2.0 did not write it
    unaware: dict[str, list[tuple[int, int]]] = {}


class RunCheckpoints:
    """The checkpoints of one run, in `folder`. Only the latest is kept."""

    def __init__(self, folder: Path, interval_s: float) -> None:
        self._folder, self._interval_s = folder, interval_s
        self.earlier_cpu_s = 0.0  # what the slots before the resumed checkpoint cost
        self._due = time.monotonic() + interval_s
        self._cpu_at_start = time.process_time()
        self._resumed: Path | None = None

    def resume(self, network: Network) -> bool:
        """Bring a new network to the latest checkpoint, if any. False if that spoilt it."""
        saved = [path for path in self._folder.glob("*") if path.name.isdecimal()]
        self._resumed = latest = max(saved, key=lambda path: int(path.name), default=None)
        if latest is None:
            return True
        try:
            notes = _Notes.model_validate_json(read_bytes(latest / _NOTES_NAME, _MAX_NOTES_BYTES))
            if notes.run not in (None, self._folder.name):
                raise InputError("it is of another run")
            for station, own in network.stations_in(latest):
                station.restore(read_checkpoint(own / CHECKPOINT_NAME).state)
                resume_curve(station.curve, own)
                station.options.asked.update(notes.options_read)
            network.go_on_after(self.earlier_slots(), int(latest.name), notes.unaware)
        except (InputError, ValidationError, KeyError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            log.warning("run starts again", checkpoint=str(latest), cause=cause)
            self._resumed = None
            shutil.rmtree(self._folder, ignore_errors=True)
            return False
        self.earlier_cpu_s = notes.cpu_s
        log.info("run resumed", checkpoint=str(latest), slot=int(latest.name))
        return True

    def earlier_slots(self) -> Iterator[SlotRecord]:
        """Those before the checkpoint that was resumed. Its trace may go on beyond them."""
        if self._resumed is not None:
            yield from islice(read_records(self._resumed), int(self._resumed.name))

    def save_if_due(self, network: Network, trace: TraceWriter, run_folder: Path) -> None:
        """A checkpoint that cannot be saved is no reason to give up the run."""
        if (began := time.monotonic()) < self._due or network.finished:
            return
        if not all(map(_is_saved_whole, network.stations)):
            log.warning("a run cannot be resumed: its policy or formulation has no save()")
            self._due = float("inf")
            return
        trace.flush()
        partial = self._folder / "partial"
        try:
            self._save(network, run_folder / STREAM_NAME, partial)
        except (InputError, RunError, OSError) as error:
            log.warning("checkpoint not saved", path=str(self._folder), cause=str(error))
            shutil.rmtree(partial, ignore_errors=True)
        ended = time.monotonic()
        wait = max(self._interval_s, (ended - began) / _MOST_TIME_SAVING)
        self._due = ended + min(wait, _MOST_INTERVALS * self._interval_s)

    def _save(self, network: Network, stream: Path, partial: Path) -> None:
        shutil.rmtree(partial, ignore_errors=True)
        older = list(self._folder.glob("*"))
        claim(partial, network.plan.settings)
        network.save_nodes(partial)
        _link_or_copy(stream, partial / STREAM_NAME)
        read = {name for station in network.stations for name in station.options.asked}
        cpu_s = self.earlier_cpu_s + time.process_time() - self._cpu_at_start
        notes = _Notes(
            cpu_s=cpu_s, options_read=sorted(read), run=self._folder.name, unaware=network.unaware
        )
        write_atomically(partial / _NOTES_NAME, notes.model_dump_json().encode())
        partial.rename(self._folder / str(network.slot))
        for path in older:
            shutil.rmtree(path, ignore_errors=True)


def _is_saved_whole(station: Station) -> bool:
    """A user's class with no `save` may still have state, without which the trace would differ."""
    return all(
        type(part).save not in (Policy.save, Formulation.save)
        or type(part).__module__.startswith("node_agent.")
        for part in (station.policy, station.observer.formulation)
    )


def _link_or_copy(source: Path, target: Path) -> None:
    """A trace only ever grows, so a second name for it will do, and costs nothing."""
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)
    with target.open("rb") as file:
        os.fsync(file.fileno())
