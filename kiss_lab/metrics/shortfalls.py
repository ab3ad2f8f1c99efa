"""Work that a real-time run missed, did late or skipped, and the warnings that it deserves."""

from pathlib import Path
from typing import Any, NamedTuple

from kiss_base.errors import InputError
from kiss_lab.runs.folder import checkpoints
from node_agent.checkpoint import FILE_NAME, read_checkpoint

MATERIAL_SHARE = 0.01


class Shortfall(NamedTuple):
    """`lost` of `due`, over the whole run."""

    lost: int
    due: int
    second_half_share: float | None = None

    @property
    def share(self) -> float:
        return self.lost / max(self.due, 1)

    @property
    def is_material(self) -> bool:
        return max(self.share, self.second_half_share or 0) >= MATERIAL_SHARE

    def __str__(self) -> str:
        text = f"{self.lost:,} of {self.due:,}, or {self.share:.1%}"
        if self.second_half_share is None:
            return text
        return f"{text}, and {self.second_half_share:.1%} in the second half"


_WARNINGS = {
    "missed_slots": "Nodes missed slots ({}). A node sends nothing in a slot that it misses, so "
    "the figures reflect the host's timing as well as the policy.",
    "late_slots": "The emulator resolved slots late ({}). It was suspended or short of processor "
    "time, or the slots are too short for this host.",
    "skipped_updates": "Nodes skipped learning updates for lack of time ({}), so they learned "
    "less than they would with longer slots.",
}


def shortfalls(
    missed: Shortfall | None, late: Shortfall | None, skipped: Shortfall | None
) -> dict[str, Any]:
    """A summary's three counts and its `warnings`. None stands for a count that is not known."""
    found = dict(zip(_WARNINGS, (missed, late, skipped), strict=True))
    counts = {name: None if each is None else each.lost for name, each in found.items()}
    warnings = [
        _WARNINGS[name].format(each) for name, each in found.items() if each and each.is_material
    ]
    return counts | {"warnings": warnings}


def skipped_updates(folder: Path) -> Shortfall | None:
    """Only the nodes know, so this needs their checkpoints."""
    paths = [*checkpoints(folder).values(), *folder.glob(f"nodes/*/lane-*/{FILE_NAME}")]
    skipped = done = 0
    for path in paths:
        try:
            state = read_checkpoint(path).state
        except InputError:
            return None
        skipped += state["skipped_updates"]
        done += state["updates"]
    return Shortfall(skipped, skipped + done) if paths else None
