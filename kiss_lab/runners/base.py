"""What every way of carrying out a plan has in common."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from pathlib import Path

from channel_emulator.recent import Progress
from channel_emulator.record import SlotRecord
from kiss_base.conditions import Command
from kiss_base.stop import Stop
from kiss_lab.runs.plan import RunPlan
from kiss_lab.summary import Summary, summarise

OnProgress = Callable[[Progress], None]


class Runner(ABC):
    """Its constructor refuses a plan that it cannot carry out, before anything is written."""

    name: Command  # in warnings about settings that have no effect
    lanes = 1  # how many sequences of slots take turns on the channel

    def __init__(self, plan: RunPlan) -> None:
        self.plan = plan
        # Whoever watches the run puts a longer one here, for the runner to keep filled.
        self.latest_slots: deque[SlotRecord] = deque(maxlen=0)

    @abstractmethod
    def run(self, folder: Path, stop: Stop, on_progress: OnProgress) -> None:
        """Fill a claimed run folder. Return at the last slot, or soon after a stop."""

    def summarise(self, folder: Path) -> Summary:
        """Raises InputError if the run ended too early to have a result."""
        return summarise(folder)
