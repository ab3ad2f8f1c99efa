"""CPU time and memory of `kiss report` on a long run and on a wide one.

The traces are slotted ALOHA at p = 1/N, drawn with numpy.
"""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from benchmarks.rows import Row
from channel_emulator.trace import PARQUET_NAME, SCHEMA
from kiss_lab.runners.processes import KISS
from kiss_lab.runs.folder import SETTINGS_NAME

SIZES = ((15, 12_000), (100, 1_000_000), (1000, 100_000))


def write_run(folder: Path, nodes: int, slots: int) -> None:
    rng = np.random.default_rng(1)
    ids = pa.array(map(str, range(nodes)))
    senders = rng.binomial(nodes, 1 / nodes, slots)
    first = rng.integers(nodes, size=slots)
    won, nobody = senders == 1, np.zeros(slots, np.int64)

    def lists(lengths: NDArray[np.int64], start: NDArray[np.int64], values: pa.Array) -> pa.Array:
        """For each slot, `lengths` neighbouring values from `start` on."""
        offsets = np.append(0, np.cumsum(lengths))
        places = np.arange(offsets[-1]) + np.repeat(start - offsets[:-1], lengths)
        return pa.ListArray.from_arrays(offsets, values.take(places % nodes))

    columns = dict.fromkeys(SCHEMA.names, lists(nobody, nobody, ids)) | {
        "slot": np.arange(slots),
        "outcome": np.minimum(senders, 2),
        "present": nobody + nodes,
        "senders": lists(senders, first, ids),
        "delivered": lists(nobody + won, first, ids),
        "delays": lists(nobody + won, first, pa.array(range(1, nodes + 1))),
        "joined": lists(np.append(nodes, nobody[1:]), nobody, ids),
        "offered": nobody + won,
        "offered_to": pa.nulls(slots, SCHEMA.field("offered_to").type),
        "offered_each": pa.nulls(slots, SCHEMA.field("offered_each").type),
        "late": np.zeros(slots, bool),
    }
    pq.write_table(pa.table(columns, SCHEMA), folder / PARQUET_NAME, row_group_size=16_384)
    (folder / SETTINGS_NAME).write_text(f"nodes = {nodes}\nslots = {slots}\n")


def cost_of_report(folder: Path, name: str) -> Iterator[Row]:
    process = subprocess.Popen([*KISS, "report", folder], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("kiss report failed")
    yield Row(f"{name}: CPU", usage.ru_utime + usage.ru_stime, "s")
    yield Row(f"{name}: peak memory", usage.ru_maxrss / 1e3, "MB")
    yield Row(f"{name}: page", (folder / "report/report.html").stat().st_size / 1e6, "MB")


def measure(scratch: Path) -> Iterator[Row]:
    for nodes, slots in SIZES:
        write_run(scratch, nodes, slots)
        yield from cost_of_report(scratch, f"report of {nodes:,} nodes, {slots:,} slots")
