"""Finding a neighbour, such as TDMA, that sends in fixed slots of a frame of up to 32."""

import numpy as np

from node_agent.types import COLLISION, NO_ACK, SUCCESS, State
from slot_protocol import Result

LONGEST_PERIOD = 32
# Every shorter period divides one of these.
PERIODS = np.arange(LONGEST_PERIOD // 2 + 1, LONGEST_PERIOD + 1)

# A slot of a period is suspected more for each collision, and is cleared once it is found free.
BLOCKED = 80
SUSPICION_PER_COLLISION = 5
SUSPICION_OFF_PER_SUCCESS = 1  # so that a lossy channel does not look like a neighbour


def _next_suspicion(result: Result, suspicion: int) -> int:
    if result in (COLLISION, NO_ACK):
        return min(suspicion + SUSPICION_PER_COLLISION, BLOCKED)
    if result is SUCCESS:
        # Once the nodes keep out of a neighbour's slot, its successes are all that they hear.
        return BLOCKED if suspicion == BLOCKED else max(suspicion - SUSPICION_OFF_PER_SUCCESS, 0)
    return suspicion if result is Result.MISSED else 0


_NEXT_SUSPICION = [
    np.array([_next_suspicion(result, suspicion) for suspicion in range(BLOCKED + 1)])
    for result in Result
]
# For each row of the history, the flat places of the entries written one period before it.
_ONE_PERIOD_AGO = [
    (row - PERIODS) % LONGEST_PERIOD * len(PERIODS) + np.arange(len(PERIODS))
    for row in range(LONGEST_PERIOD)
]


class PeriodicNeighbours:
    """`blocked` says that the coming slot is, by some period, one that is never free."""

    def __init__(self) -> None:
        # A ring of the latest slots, with each period's suspicion of that slot.
        self._history = np.zeros((LONGEST_PERIOD, len(PERIODS)), np.int64)
        self._open_row(0)

    def update(self, result: Result) -> None:
        self._history[self._row] = _NEXT_SUSPICION[result][self._suspicion]
        self._open_row((self._row + 1) % LONGEST_PERIOD)

    def _open_row(self, row: int) -> None:
        self._row = row
        self._suspicion = self._history.take(_ONE_PERIOD_AGO[row])
        self.blocked = BLOCKED in self._suspicion.tolist()

    def save(self) -> State:
        return {"history": self._history.copy(), "row": self._row}

    def restore(self, state: State) -> None:
        self._history[:] = state["history"]
        self._open_row(state["row"])
