"""What a node remembers of each phase of a cycle on its own clock."""

import numpy as np

from kiss_base.errors import InputError
from node_agent.types import ACK, IDLE, NO_ACK, SUCCESS, SlotReport, State

# A phase is the node's own while its hold on it is above 0. One failure does not end a hold.
FIRST_HOLD, FULL_HOLD = 10, 20
HOLD_GAINED = 6  # by a later success
HOLD_LOST_BY_FAILURE = 4
HOLD_LOST_BY_SILENCE = 3
HOLD_LOST_TO_A_RIVAL = 7  # when another node's frame gets through there
HOLD_LOST_WHEN_BLOCKED = 1  # or a phase that is always blocked would count as held for ever
# So many failures in a row, outside bursts of noise, mean that the clock has slipped.
FAILURES_TO_FORGET = 8

# The share of the way that `used` moves: to 1 on a success, and otherwise to 0.
SUCCESS_STEP, IDLE_STEP, COLLISION_STEP = 0.6, 0.5, 0.25
# A phase that was just in use may only sound idle, by a missed detection, and is less vacant.
USED_DISCOUNT = 1.9


def vacancy(used: float) -> float:
    """How far a phase counts as nobody's, from 0 to 1."""
    return 1 - USED_DISCOUNT * used if USED_DISCOUNT * used < 1 else 0.0


class PhaseMemory:
    """`phase` is that of the coming slot. Nodes agree on the cycle's length, not on its start."""

    def __init__(self, cycle: int) -> None:
        self.phase = 0
        self.hold = [0] * cycle
        self.used = [0.0] * cycle  # a moving average of "somebody's frame got through"
        self.owned = 0  # phases with a hold
        self._failures = 0

    def update(self, slot: SlotReport, yielded: bool, in_burst: bool) -> None:
        """`yielded` says that the node stayed silent to give the phase up."""
        phase, result = self.phase, slot.result
        if result is ACK or result is SUCCESS:
            self.used[phase] += SUCCESS_STEP * (1 - self.used[phase])
        else:
            self.used[phase] *= 1 - (IDLE_STEP if result is IDLE else COLLISION_STEP)

        hold = self.hold[phase]
        if not hold:
            if result is ACK:
                self._set_hold(FIRST_HOLD)
            return
        if result is ACK:
            hold += HOLD_GAINED
            self._failures = 0
        elif result is NO_ACK:
            hold -= HOLD_LOST_BY_FAILURE
            self._failures += not in_burst
        elif yielded:
            hold = 0
        else:
            hold -= HOLD_LOST_TO_A_RIVAL if result is SUCCESS else HOLD_LOST_BY_SILENCE
        self._set_hold(hold)

    @property
    def has_slipped(self) -> bool:
        return self._failures >= FAILURES_TO_FORGET

    def forget(self) -> None:
        self.hold = [0] * len(self.hold)
        self.owned = self._failures = 0

    def pass_over(self) -> None:
        """The slot was a periodic neighbour's, and says nothing else about this phase."""
        self._set_hold(self.hold[self.phase] - HOLD_LOST_WHEN_BLOCKED)

    def _set_hold(self, hold: int) -> None:
        self.owned += (hold > 0) - (self.hold[self.phase] > 0)
        self.hold[self.phase] = min(max(hold, 0), FULL_HOLD)

    def advance(self, first_visit: bool) -> None:
        last, self.phase = self.phase, (self.phase + 1) % len(self.hold)
        # Taking every phase for vacant at first would teach a newcomer that none ever is.
        if first_visit:
            self.used[self.phase] = self.used[last]

    def save(self) -> State:
        return {
            "phase": self.phase,
            "hold": np.array(self.hold),
            "used": np.array(self.used),
            "failures": self._failures,
        }

    def restore(self, state: State) -> None:
        if len(state["hold"]) != len(self.hold):
            raise InputError(
                f"it was saved with schedule.cycle = {len(state['hold'])}, not {len(self.hold)}"
            )
        self.phase, self._failures = state["phase"], state["failures"]
        self.hold, self.used = state["hold"].tolist(), state["used"].tolist()
        self.owned = sum(hold > 0 for hold in self.hold)
