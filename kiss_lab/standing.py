"""The run folders and the summary of an emulator that has no planned end."""

import errno
import shutil
from pathlib import Path

from channel_emulator.daemon.standing import Segments
from kiss_base.errors import InputError, RunError
from kiss_base.logs import log
from kiss_base.wording import counted
from kiss_lab.metrics.excerpts import describe
from kiss_lab.metrics.measuring import Summary, measure
from kiss_lab.runs.folder import claim, new_folder, write_summary
from kiss_lab.settings.model import Settings

# So that a stop takes no longer after a year than after a day.
SUMMARISED_SLOTS = 500_000


def next_folder(out: Path | None, runs: Path | None, settings: Settings) -> Path:
    """Claim `out`, or else a new folder in `runs`."""
    if out is not None:
        claim(out, settings)
        return out
    assert runs is not None
    folder = new_folder(runs)
    try:
        claim(folder, settings)
    except InputError:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


def first_folder(out: Path | None, runs: Path | None, settings: Settings) -> Path | None:
    """None if the disk under `runs` is full, which must not keep the network from restarting."""
    try:
        return next_folder(out, runs, settings)
    except InputError as error:
        if runs and getattr(error.__context__, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            return None
        raise


def closing_summary(segments: Segments) -> Summary | None:
    """Summarise the last slots, and save that if the disk allows."""
    summary = None
    try:
        if segments.folder is None:
            raise RunError(segments.trouble)
        measured = measure(segments.folder, slots=slice(-SUMMARISED_SLOTS, None))
        summary = measured.summary
        if measured.slots.start and len(measured.slots) == SUMMARISED_SLOTS:
            summary["warnings"].append(
                f"The figures cover only the last {describe(measured.slots)}. "
                "`kiss report` covers the whole trace."
            )
        if segments.unrecorded:
            summary["complete"] = False
            lost = counted(segments.unrecorded, "slot")
            summary["warnings"].append(f"The trace lacks {lost} that could not be recorded.")
        write_summary(segments.folder, summary)
    except (InputError, RunError) as error:
        log.error("no summary was saved", cause=str(error), unrecorded_slots=segments.unrecorded)
    return summary
