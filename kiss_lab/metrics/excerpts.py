"""Choosing a range of slots from a trace, of which some parts may be deleted or unrecorded."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from channel_emulator.trace_segments import stored_trace
from kiss_base.errors import InputError

_SLICE = re.compile(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?")
_MOST_STRETCHES_NAMED = 5


def read_slice(text: str) -> slice:
    """The value of --slots. Its numbers may be written as a report writes them, with commas."""
    match = _SLICE.fullmatch(re.sub(r"(?<=[0-9])[,_](?=[0-9]{3})", "", text))
    if match is None:
        raise InputError(f"--slots takes a range such as 1000:5000, 1000: or -5000:, not {text!r}")
    return slice(*(None if end is None else int(end) for end in match.groups()))


class Choice(NamedTuple):
    slots: range
    end: int  # of the whole trace
    warnings: list[str]


def choose_slots(stretches: list[range], wanted: slice) -> Choice:
    """The longest unbroken part of what is wanted, as no figure can bridge a gap."""
    if wanted.step not in (None, 1):
        raise InputError("a range of slots cannot have a step")
    if not stretches:
        return Choice(range(0), 0, [])
    end = stretches[-1].stop
    asked = range(end)[wanted]
    parts = [range(max(each.start, asked.start), min(each.stop, asked.stop)) for each in stretches]
    slots = max(reversed(parts), key=len)
    if not slots:
        raise InputError(f"the range has none of the trace's slots, which are {_listed(stretches)}")
    if slots == asked and (wanted.stop or 0) <= end:
        return Choice(slots, end, [])
    holds = f"The trace holds only slots {_listed(stretches)}"
    if stretches == [slots]:
        return Choice(slots, end, [f"{holds}, and the figures cover those."])
    return Choice(slots, end, [f"{holds}. The figures cover {describe(slots)}."])


def describe(slots: range) -> str:
    return f"slots {_listed([slots])}"


def _listed(stretches: list[range]) -> str:
    named = [f"{each.start:,} to {each.stop - 1:,}" for each in stretches]
    if (more := len(named) - _MOST_STRETCHES_NAMED) > 0:
        named[_MOST_STRETCHES_NAMED - 1 : -1] = [f"{more} more stretches"]
    return "; ".join(named)


def numbered(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each batch with the number of rows before it."""
    first = 0
    for batch in batches:
        yield first, batch
        first += batch.num_rows


def read_excerpt(folder: Path, slots: range) -> Iterator[tuple[int, pa.RecordBatch]]:
    with stored_trace(folder) as trace:
        yield from numbered(trace.excerpt(slots))
