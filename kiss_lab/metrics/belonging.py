"""Whether a folder's trace is of the run that its other files describe."""

from contextlib import suppress
from pathlib import Path

from channel_emulator.trace_file import PARQUET_NAME
from kiss_base.errors import InputError
from kiss_lab.runs.folder import SETTINGS_NAME, SUMMARY_NAME, read_summary

FOREIGN = "The trace is not this run's"


def foreign_trace(folder: Path, planned: int | None, end: int, sha256: str | None) -> list[str]:
    """A warning, if the trace that ends at slot `end` is another's. `sha256` is of all of it."""
    stored = {}
    # A standing emulator's limits change its segments after the summary is written.
    if not (folder / PARQUET_NAME).is_dir():
        with suppress(InputError):
            stored = read_summary(folder)
    if planned is not None and end > planned:
        cause = f"it has {end:,} slots, and {SETTINGS_NAME} asks for {planned:,}"
    elif "trace_sha256" not in stored or "first_slot" in stored:
        return []
    elif stored.get("slots") != end or sha256 not in (None, stored["trace_sha256"]):
        cause = f"it is not the one that {SUMMARY_NAME} describes"
    else:
        return []
    return [
        f"{FOREIGN}: {cause}. The figures are the trace's, while the seed, the groups and the "
        "other settings may be another run's. Put the run's own trace back."
    ]
