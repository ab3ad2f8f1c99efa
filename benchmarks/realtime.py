"""Five learning daemons on real-time slots, at the default preset.

At 10 ms: the slots that they miss, and what they learn beside the same seed in lockstep. Then ever
shorter slots, for a few seconds each, until they miss 1% of slots or skip 1% of updates.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.rows import Row
from kiss_lab import simulate
from kiss_lab.runners.processes import LogReader

NODES = 5
SEED = 1
SLOT_MS = 10
SHORTER_MS = (5, 3, 2, 1, 0.5)
TOLERATED_PERCENT = 1.0
CONVERGED = 0.9


class Figures(NamedTuple):
    missed_percent: float
    skipped_percent: float
    throughput: float
    fairness: float

    @property
    def holds(self) -> bool:
        return max(self.missed_percent, self.skipped_percent) < TOLERATED_PERCENT


def run(slot_ms: float, slots: int) -> Figures:
    with tempfile.TemporaryDirectory(prefix="kiss-") as folder:
        command = [sys.executable, "-m", "kiss_lab", "run", f"--nodes={NODES}", f"--seed={SEED}"]
        command += [f"--slots={slots}", f"--set=emulator.slot_ms={slot_ms}", f"--out={folder}"]
        done = subprocess.run([*command, "--json"], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr.splitlines()[-1])
        totals = [
            event
            for log in Path(folder).glob("nodes/*/agent.log")
            for event in LogReader(log).new_events()
            if event["event"] == "run ended"
        ]
    lived, missed, updates, skipped = (
        sum(each[name] for each in totals)
        for name in ("slots", "missed", "updates", "skipped_updates")
    )
    summary = json.loads(done.stdout)
    return Figures(
        100 * missed / lived,
        100 * skipped / max(updates + skipped, 1),
        summary["throughput"],
        summary["fairness"],
    )


def measure(slots: int = 8000, seconds_a_step: float = 5.0) -> list[Row]:
    timed = run(SLOT_MS, slots)
    lockstep = simulate({"nodes": NODES, "slots": slots, "seed": SEED})
    name, bound = f"{NODES} learners, {SLOT_MS} ms slots", f"< {TOLERATED_PERCENT:g}%"
    few_missed = timed.missed_percent < TOLERATED_PERCENT
    rows = [
        Row(f"{name}: missed", timed.missed_percent, "", None, "%", None, bound, few_missed),
        Row(f"{name}: updates skipped", timed.skipped_percent, "", None, "%", None, "", None),
    ]
    for figure in "throughput", "fairness":
        value, baseline = getattr(timed, figure), lockstep[figure]
        ratio = value / baseline
        target = f">= {CONVERGED}x", ratio >= CONVERGED
        rows.append(Row(f"{name}: {figure}", value, "lockstep", baseline, "", ratio, *target))

    shortest = SLOT_MS if timed.holds else None
    for slot_ms in SHORTER_MS if timed.holds else ():
        step = run(slot_ms, round(1000 * seconds_a_step / slot_ms))
        label = f"{NODES} learners, {slot_ms:g} ms slots: missed"
        rows.append(Row(label, step.missed_percent, "", None, "%", None, "", None))
        if not step.holds:
            break
        shortest = slot_ms
    if shortest is not None:
        rows.append(Row("shortest slot that holds", shortest, "", None, "ms", None, "", None))
    return rows


if __name__ == "__main__":
    for row in measure():
        print(row)
