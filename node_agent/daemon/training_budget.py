"""Real-time learning: updates take what is left of a slot once the node has acted."""

from collections import deque
from collections.abc import Callable

from kiss_base.logs import log
from node_agent.station import Station

# Learning ends this far into a slot, to be listening when feedback comes.
LEARNING_SHARE = 0.7
MOST_OWED_UPDATES = 64
# An update that does not fit is tried again, in case the host was only busy, but so rarely that
# the tries take no more than this share of the time.
_SHARE_FOR_RETRIES = 0.002
_COMPLAIN_EVERY_S = 60.0


class TrainingBudget:
    def __init__(
        self, station: Station, clock: Callable[[], float], is_called: Callable[[], object]
    ) -> None:
        self._station = station
        self._clock = clock
        self._is_called = is_called
        # Their least is what an update needs: a longer one was held up by something else.
        self._durations = deque([0.0], maxlen=3)
        self._next_retry = 0.0
        self._next_complaint = 0.0

    def learn(self, slot_began: float, slot_s: float) -> None:
        """Run owed updates while they fit and no message waits. Skip those past the backlog."""
        station, policy = self._station, self._station.policy
        allowed = LEARNING_SHARE * slot_s
        while policy.owed_updates > 0 and not self._is_called():
            started, needed = self._clock(), min(self._durations)
            time_to_retry = needed > allowed and started >= self._next_retry
            if started + needed > slot_began + allowed and not time_to_retry:
                break
            station.train(1)
            ended = self._clock()
            self._durations.append(ended - started)
            self._next_retry = ended + min(self._durations) / _SHARE_FOR_RETRIES
        if policy.owed_updates > MOST_OWED_UPDATES:
            station.skip_updates(policy.owed_updates - MOST_OWED_UPDATES)
            self._complain(allowed)

    def _complain(self, allowed: float) -> None:
        now, needed = self._clock(), min(self._durations)
        if needed > 0.9 * allowed and now >= self._next_complaint:
            self._next_complaint = now + _COMPLAIN_EVERY_S
            log.warning(
                "updates do not fit in a slot",
                update_ms=round(1000 * needed, 2),
                spare_ms=round(1000 * allowed, 2),
                advice="this node is hardly learning; use longer slots or a smaller preset",
            )
