"""Finding a neighbour, such as TDMA, that sends in fixed slots of a frame of up to 32."""

import numpy as np

from node_agent.types import ACK, COLLISION, IDLE, MISSED, NO_ACK, SUCCESS, State
from slot_protocol import Result

LONGEST_PERIOD = 32
# Every shorter period divides one of these.
PERIODS = range(LONGEST_PERIOD // 2 + 1, LONGEST_PERIOD + 1)

# A slot of a period is suspected more for each collision, and is cleared once it is found free.
BLOCKED = 80
SUSPICION_PER_COLLISION = 5
SUSPICION_OFF_PER_SUCCESS = 1  # so that a lossy channel does not look like a neighbour
# Where phases do not repeat, a slot that is never idle is suspect even if nobody collides there.
SUSPICION_PER_SUCCESS_OUT_OF_STEP = 2
# On an overloaded channel, many slots go without being free by mere chance. So nothing counts as
# blocked while more than this share of the slots that seemed so have turned out to be free.
MOST_MISTAKES, MISTAKE_STEP = 0.025, 0.01


def _next_suspicion(result: Result, suspicion: int, out_of_step: bool) -> int:
    if result in (COLLISION, NO_ACK):
        return min(suspicion + SUSPICION_PER_COLLISION, BLOCKED)
    if result is SUCCESS and out_of_step:
        return min(suspicion + SUSPICION_PER_SUCCESS_OUT_OF_STEP, BLOCKED)
    if result is SUCCESS:
        # Once the nodes keep out of a neighbour's slot, its successes are all that they hear.
        return BLOCKED if suspicion == BLOCKED else max(suspicion - SUSPICION_OFF_PER_SUCCESS, 0)
    return suspicion if result is MISSED else 0


# Tables for `bytes.translate`, which steps all the periods in one call.
_NEXT_SUSPICION = [
    [bytes(_next_suspicion(result, each, out_of_step) for each in range(256)) for result in Result]
    for out_of_step in (False, True)
]
_WIDTH = len(PERIODS)
# Each longer period looks one row further back, and one column further on.
_ONE_PERIOD_AGO = slice((_WIDTH - 1) * _WIDTH, 0, 1 - _WIDTH)


class PeriodicNeighbours:
    """`blocked` says that the coming slot is, by some period, one that is never free."""

    def __init__(self) -> None:
        # A row for each of the latest slots, oldest first, with each period's suspicion of it.
        self._history = bytearray(LONGEST_PERIOD * _WIDTH)
        self._mistakes = 0.0
        self._look_ahead()

    def update(self, result: Result, out_of_step: bool = False) -> None:
        if self._seems_blocked and result is not MISSED:
            self._mistakes += MISTAKE_STEP * ((result is IDLE or result is ACK) - self._mistakes)
        history = self._history
        history += self._suspicion.translate(_NEXT_SUSPICION[out_of_step][result])
        del history[:_WIDTH]
        self._look_ahead()

    def _look_ahead(self) -> None:
        self._suspicion = self._history[_ONE_PERIOD_AGO]
        self._seems_blocked = BLOCKED in self._suspicion
        self.blocked = self._seems_blocked and self._mistakes < MOST_MISTAKES

    def save(self) -> State:
        return {"history": np.array(self._history), "mistakes": self._mistakes}

    def restore(self, state: State) -> None:
        self._history = bytearray(state["history"].tolist())
        self._mistakes = state["mistakes"]
        self._look_ahead()
