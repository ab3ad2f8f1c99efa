"""What a standing network's trace costs as it grows: the disk, a stop, and a report.

The slots are those of ten settled `schedule` nodes, repeated, and are flushed as at 10 ms slots.
"""

import time
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from benchmarks.report import cost_of_report
from benchmarks.rows import Row
from channel_emulator.daemon.retention import Limits
from channel_emulator.daemon.standing import Segments, StandingRecorder
from channel_emulator.trace import read_records
from kiss_lab import simulate
from kiss_lab.settings.resolve import resolve
from kiss_lab.standing import closing_summary, next_folder

LENGTHS = (600_000, 6_000_000)
SLOTS_A_FLUSH = 100
# Longer than a row group, within which the packing would find the repeats.
SAMPLE_SLOTS = 20_000


def measure(scratch: Path) -> Iterator[Row]:
    settings = {"preset": "schedule", "policy": "schedule-table", "nodes": 10, "seed": 1}
    simulate(settings | {"slots": 2 * SAMPLE_SLOTS}, scratch / "sample")
    first, *sample = read_records(scratch / "sample")
    new_folder = partial(next_folder, None, scratch, resolve(settings))
    for slots in LENGTHS:
        folder = new_folder()
        segments = Segments(folder, new_folder, Limits(), None)
        recorder = StandingRecorder(segments, real_time=False)
        recorder.add(first)
        for slot, record in enumerate(islice(cycle(sample[-SAMPLE_SLOTS:]), slots - 1), 1):
            recorder.add(record._replace(slot=slot))
            if not slot % SLOTS_A_FLUSH:
                recorder.flush()
        began = time.process_time()
        recorder.finish()
        closing_summary(segments)
        name = f"standing trace of {slots:,} slots"
        yield Row(f"{name}: CPU of a stop", time.process_time() - began, "s")
        size = sum(path.stat().st_size for path in folder.glob("trace.parquet/*"))
        yield Row(f"{name}: packed", size / 1e6, "MB")
        yield from cost_of_report(folder, f"{name}, report")
