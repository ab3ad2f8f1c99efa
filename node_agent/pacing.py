"""How often a node should try, judged from its own feedback. See docs/adaptive.md."""

import math
from typing import Self

from pydantic import Field, model_validator

from kiss_base.errors import InputError
from kiss_base.section import Section
from node_agent.policies.base import State
from slot_protocol import Result

# A waiting frame's urgency is 1 when it is due.
DUE = 1.0
MAX_URGENCY = 2.0
_HOLDER_URGENCY = 1.5

_IDLE, _SUCCESS, _ACK, _MISSED = Result.IDLE, Result.SUCCESS, Result.ACK, Result.MISSED


class PacingSettings(Section):
    """A wait between attempts that follows the contention that the node hears."""

    enabled: bool = False
    """Observe and reward a frame's urgency in place of the paper's idle count."""
    first_interval: float = Field(40.0, ge=1, le=1e6)
    """Slots between attempts that a new node starts from."""
    max_interval: float = Field(5000.0, ge=1, le=1e6)
    """The longest interval, which bounds the recovery from jamming."""
    gain: float = Field(0.03, ge=0, le=1)
    """What a collision adds to the logarithm of the interval."""
    idle_weight: float = Field(0.35, ge=0, le=100)
    """What an idle slot takes off it, in collisions."""
    win_weight: float = Field(0.3, ge=0, le=100)
    """What the node's own success adds to it while there are rivals, in collisions."""
    lone_wins: int = Field(8, ge=0, le=1_000_000)
    """Own successes, with nobody else's between, after which the node takes itself to be alone."""
    leak: float = Field(0.04, ge=0, le=1)
    """Share of the logarithm lost each slot, times `gain`. It brings nodes to agree."""
    slack: float = Field(6.0, ge=0, le=1e6)
    """Slots added to both the wait and the interval, so that a short interval is not strict."""
    turn: int = Field(1, ge=1, le=1000)
    """Slots in a row that the winner of a slot may keep, that one included."""
    scale: float = Field(3.0, gt=0, le=1000)
    """What the observation shows for a frame that is due."""

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        if self.first_interval > self.max_interval:
            raise ValueError(
                f"first_interval ({self.first_interval:g}) exceeds "
                f"max_interval ({self.max_interval:g})"
            )
        return self


class Pacing:
    """Nodes that hear the same slots come to the same interval, wherever each began."""

    def __init__(self, settings: PacingSettings) -> None:
        self._settings = settings
        self._max_log_interval = math.log(settings.max_interval)
        self._log_interval = math.log(settings.first_interval)
        self._waited = 0.0  # urgency that the frame has gathered since the last attempt
        self._wins = settings.lone_wins  # since another node's success was last heard
        self._turn_used = 0  # slots of the turn in progress; 0 while the channel is open
        self._holding = False
        self._refresh()

    def _refresh(self) -> None:
        slack = self._settings.slack
        self.interval = math.exp(self._log_interval)
        if self._turn_used:
            self.urgency = _HOLDER_URGENCY if self._holding else 0.0
        else:
            urgency = self._waited + (1 + slack) / (self.interval + slack)
            self.urgency = urgency if urgency < MAX_URGENCY else MAX_URGENCY

    @property
    def in_turn(self) -> bool:
        """Whether the coming slot belongs to the winner of the last."""
        return self._turn_used > 0

    def update(self, result: Result, kept_waiting: bool) -> None:
        """Take in one slot. `kept_waiting` is whether the node was silent with a frame."""
        settings = self._settings
        # The rest of a turn is not contended for, so it neither counts as waiting nor as evidence.
        if not self._turn_used:
            if kept_waiting:
                self._waited += 1 / (self.interval + settings.slack)
            if result is not _MISSED:
                self._weigh(result)
        if not kept_waiting:
            self._waited = 0.0
        self._holding = result is _ACK
        succeeded = self._holding or result is _SUCCESS
        self._turn_used = (self._turn_used + 1) % settings.turn if succeeded else 0
        self._refresh()

    def _weigh(self, result: Result) -> None:
        settings = self._settings
        evidence = 0.0
        if result is _IDLE:
            evidence = -settings.idle_weight
        elif result is _SUCCESS:
            self._wins = 0
        elif result is not _ACK:
            evidence = 1.0
        elif self._wins < settings.lone_wins:
            self._wins += 1
            evidence = settings.win_weight
        level = self._log_interval
        level += settings.gain * (evidence - settings.leak * level)
        self._log_interval = 0.0 if level < 0 else min(level, self._max_log_interval)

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
        self._turn_used = int(state["turn_used"]) % self._settings.turn
        self._holding = bool(state["holding"])
        self._refresh()
