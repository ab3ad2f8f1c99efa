"""The paper's formulation, with a wait that follows the contention. See docs/presets.md."""

import math
from collections.abc import Sequence

from kiss_base.errors import InputError
from node_agent.formulations.base import FormulationContext
from node_agent.formulations.observation import PAPER_FEATURES, paper_values
from node_agent.mac.settings import PacingSettings
from node_agent.methods.paper.formulation import PaperFormulation
from node_agent.types import ACK, IDLE, MISSED, SUCCESS, SlotReport, State
from slot_protocol import Result

# A waiting frame's urgency is 1 when it is due.
DUE = 1.0
MAX_URGENCY = 2.0
HOLDER_URGENCY = 1.5


class PacedFormulation(PaperFormulation):
    """Shows a frame's urgency in place of its idle count, and rewards sending it when due."""

    method = "node_agent.methods.paced.method:PacedMethod"
    urgency: float

    def __init__(self, context: FormulationContext) -> None:
        super().__init__(context)
        self._pacing = Pacing(self.settings.mac.pacing)
        self._scale = self.settings.mac.pacing.scale
        meaning = (
            f"The waiting frame's urgency times {self._scale:g}, or 0 with no frame. "
            "It follows the contention that the node hears, and is not a count of slots."
        )
        self.features = dict(
            ("urgency", meaning) if name == "idle_count" else (name, text)
            for name, text in PAPER_FEATURES.items()
        )

    def reward(self, slot: SlotReport) -> float:
        if not slot.had_frame:
            return super().reward(slot)
        lateness = self._pacing.urgency - DUE
        if not slot.sent:
            return self._rewards.late * lateness if lateness > 0.0 else 0.0
        return super().reward(slot) - (self._rewards.early * lateness if lateness < 0 else 0.0)

    def observe(self, slot: SlotReport) -> Sequence[float]:
        self._pacing.update(slot.result, slot.had_frame and not slot.sent)
        self.urgency = self._pacing.urgency if slot.has_frame else 0.0
        return paper_values(slot, self._scale * self.urgency)

    def save(self) -> State:
        return self._pacing.save()

    def restore(self, state: State) -> None:
        self._pacing.restore(state)


class Pacing:
    """Nodes that hear the same slots come to the same interval, wherever each began."""

    def __init__(self, settings: PacingSettings) -> None:
        self._settings = settings
        # Read in every slot, where plain attributes are quicker than a model's.
        self._gain, self._leak = settings.gain, settings.leak
        self._slack, self._turn = settings.slack, settings.turn
        self._idle_weight = settings.idle_weight
        self._max_log_interval = math.log(settings.max_interval)
        self._log_interval = math.log(settings.first_interval)
        self._waited = 0.0  # urgency that the frame has gathered since the last attempt
        self._wins = settings.lone_wins  # since another node's success was last heard
        self._turn_used = 0  # slots of the turn in progress; 0 while the channel is open
        self._holding = False
        self._refresh()

    @property
    def in_turn(self) -> bool:
        """Whether the coming slot belongs to the winner of the last."""
        return self._turn_used > 0

    def update(self, result: Result, kept_waiting: bool) -> None:
        """Take in one slot. `kept_waiting` is whether the node was silent with a frame."""
        if not kept_waiting:
            self._waited = 0.0
        # The rest of a turn is not contended for, so it neither counts as waiting nor as evidence.
        if not self._turn_used:
            if kept_waiting:
                self._waited += 1.0 / (self.interval + self._slack)
            if result is not MISSED:
                level = self._log_interval
                level += self._gain * (self._evidence(result) - self._leak * level)
                level = level if level < self._max_log_interval else self._max_log_interval
                self._log_interval = level if level > 0.0 else 0.0
        if self._turn > 1:
            self._holding = result is ACK
            succeeded = self._holding or result is SUCCESS
            self._turn_used = (self._turn_used + 1) % self._turn if succeeded else 0
        self._refresh()

    def _evidence(self, result: Result) -> float:
        """How much the slot speaks for a longer interval, where a collision counts 1."""
        if result is IDLE:
            return -self._idle_weight
        if result is SUCCESS:
            self._wins = 0
        elif result is not ACK:
            return 1.0
        elif self._wins < self._settings.lone_wins:
            self._wins += 1
            return self._settings.win_weight
        return 0.0

    def _refresh(self) -> None:
        self.interval = math.exp(self._log_interval)
        if self._turn_used:
            self.urgency = HOLDER_URGENCY if self._holding else 0.0
        else:
            urgency = self._waited + (1.0 + self._slack) / (self.interval + self._slack)
            self.urgency = urgency if urgency < MAX_URGENCY else MAX_URGENCY

    def save(self) -> State:
        return {
            "log_interval": self._log_interval,
            "waited": self._waited,
            "wins": self._wins,
            "turn_used": self._turn_used,
            "holding": self._holding,
        }

    def restore(self, state: State) -> None:
        for name in self.save():
            value = state.get(name)
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise InputError(f"the saved pacing's {name!r} is not a number from 0 up")
        self._log_interval = min(float(state["log_interval"]), self._max_log_interval)
        self._waited = float(state["waited"])
        self._wins = int(state["wins"])
        self._turn_used = int(state["turn_used"]) % self._turn
        self._holding = bool(state["holding"])
        self._refresh()
