"""Five learning daemons on real-time slots, at the default preset.

At 10 ms: the slots that they miss, and what they learn beside the same seed in lockstep. Then ever
shorter slots, for a few seconds each, until they miss 1% of slots or skip 1% of updates.
"""

import json
from pathlib import Path
from typing import NamedTuple

from benchmarks.command import kiss
from benchmarks.rows import Row
from kiss_lab import simulate
from kiss_lab.metrics.shortfalls import skipped_updates

NODES = 5
SEED = 1
SLOTS = 3000
SLOT_MS = 10
STEP_MS = 3000
SHORTER_MS = (5, 3, 2, 1, 0.5)
TOLERATED_PERCENT = 1.0


class Figures(NamedTuple):
    missed_percent: float
    skipped_percent: float
    throughput: float
    fairness: float

    @property
    def holds(self) -> bool:
        return max(self.missed_percent, self.skipped_percent) < TOLERATED_PERCENT


def run(scratch: Path, slot_ms: float, slots: int) -> Figures:
    flags = f"--nodes={NODES}", f"--seed={SEED}", f"--slots={slots}", f"--slot-ms={slot_ms}"
    folder = scratch / f"{slot_ms:g}ms"
    summary = json.loads(kiss("run", *flags, f"--out={folder}", "--json"))
    updates = skipped_updates(folder)
    assert updates is not None, "the run left no readable checkpoints"
    missed = summary["missed_slots"] / (NODES * slots)
    return Figures(100 * missed, 100 * updates.share, summary["throughput"], summary["fairness"])


def measure(scratch: Path) -> list[Row]:
    timed = run(scratch, SLOT_MS, SLOTS)
    lockstep = simulate({"nodes": NODES, "slots": SLOTS, "seed": SEED})
    name = f"{NODES} learners, {SLOT_MS} ms slots"
    rows = [
        Row(f"{name}: missed", timed.missed_percent, "%"),
        Row(f"{name}: updates skipped", timed.skipped_percent, "%"),
        Row(f"{name}: throughput", timed.throughput, "", "lockstep", lockstep["throughput"]),
        Row(f"{name}: fairness", timed.fairness, "", "lockstep", lockstep["fairness"]),
    ]
    shortest: float | None = SLOT_MS if timed.holds else None
    for slot_ms in SHORTER_MS if timed.holds else ():
        step = run(scratch, slot_ms, round(STEP_MS / slot_ms))
        label = f"{NODES} learners, {slot_ms:g} ms slots: missed"
        rows.append(Row(label, step.missed_percent, "%"))
        if not step.holds:
            break
        shortest = slot_ms
    if shortest is not None:
        rows.append(Row("shortest slot that holds", shortest, "ms"))
    return rows
