"""When a channel counts as collapsed, what to advise, and a daemon's watch for it."""

from collections.abc import Callable, Sequence

from kiss_base.logs import log

# Slotted ALOHA at its optimum fails 63% of the time, and at this rate carries 0.23.
COLLAPSED_FAILURE_RATE = 0.9
# In this many, chance takes that 63% to 90% about once in a billion times.
LEAST_ATTEMPTS = 100
ADVISED_PRESET = "robust"
CHANNEL_AT_FAULT = (
    "Even lone transmissions mostly fail, so the likely cause is loss, interference or an access "
    "point that is out of reach."
)

_LEAST_SLOTS = 2000  # so that a learner's first steps do not count as a collapse
_COMPLAIN_EVERY_S = 60.0


def has_collapsed(attempts: int, successes: int) -> bool:
    return attempts >= LEAST_ATTEMPTS and 1 - successes / attempts >= COLLAPSED_FAILURE_RATE


def is_channel_at_fault(lone_attempts: int, successes: int) -> bool:
    """A lone attempt is one that had its slot to itself."""
    return lone_attempts >= LEAST_ATTEMPTS / 10 and successes < lone_attempts / 2


def advice(runs_advised_preset: bool) -> str:
    if runs_advised_preset:
        return "Use fewer nodes or a longer cycle, or fit the node to this site with `kiss train`."
    return f"Try `--preset {ADVISED_PRESET}` on the nodes that do not run it."


class CollapseWatch:
    """Judges one stretch of slots after another, and logs a collapse and the recovery from it.

    `read` gives running totals: slots, attempts, successes, and any others that `explain` needs.
    That takes their growth over a stretch, and returns the likely cause and the advice.
    """

    def __init__(
        self, read: Callable[[], Sequence[int]], explain: Callable[..., tuple[str, str]]
    ) -> None:
        self._read, self._explain = read, explain
        self._before = list(read())
        self._has_warned = False
        self._next_complaint = 0.0

    def tick(self, now: float, ending: bool = False) -> None:
        totals = list(self._read())
        stretch = [new - old for new, old in zip(totals, self._before, strict=True)]
        slots, attempts, successes = stretch[:3]
        if attempts < LEAST_ATTEMPTS or (slots < _LEAST_SLOTS and not ending):
            return
        self._before = totals
        figures = {"slots": slots, "transmissions": attempts, "failed": attempts - successes}
        if not has_collapsed(attempts, successes):
            if self._has_warned:
                log.info("the collapse is over", **figures)
            self._has_warned = False
        elif now >= self._next_complaint or (ending and not self._has_warned):
            self._has_warned, self._next_complaint = True, now + _COMPLAIN_EVERY_S
            cause, remedy = self._explain(*stretch)
            log.warning(
                "collapse: nearly all transmissions fail", **figures, cause=cause, advice=remedy
            )
