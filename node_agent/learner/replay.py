"""Replay memory, which doubles as the history that the node acts on."""

import struct
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_agent.learner.arrays import aligned_zeros
from node_agent.learner.layout import Floats

# A row is one slot: the features after it, then these columns. native/replay.h reads them too.
ACTION, REWARD, USABLE = AFTER_INPUTS = range(-3, 0)
_ROWS_WRITTEN, _ROWS_USABLE = range(2)


class Batch(NamedTuple):
    histories: Floats
    actions: NDArray[np.int64]
    rewards: Floats
    next_histories: Floats


class ReplayBuffer:
    """A ring of slots, in which each observation is stored once.

    A transition is a usable row with the `history` rows before it, and is named by its age: 0 is
    the newest. The ring starts with `history` rows of zeros, and its oldest `history` rows are
    only ever context.
    """

    def __init__(self, capacity: int, history: int, inputs: int) -> None:
        self.rows = aligned_zeros(capacity + history, inputs + len(AFTER_INPUTS))
        self.counts = array("q", [history, 0])  # shared with the fused engine
        self._format = f"{self.rows.shape[1]}f"
        self._history = history
        self._length = len(self.rows)

    @property
    def written(self) -> int:
        """The next row goes to `written % len(rows)`."""
        return self.counts[_ROWS_WRITTEN]

    @property
    def usable(self) -> int:
        """How many transitions can be sampled."""
        return self.counts[_ROWS_USABLE]

    def append(self, features: Sequence[float], action: int, reward: float, usable: bool) -> None:
        """native/module.c does the same for the fused engine."""
        written = self.written
        offset = written % self._length * self.rows.strides[0]
        struct.pack_into(self._format, self.rows.data, offset, *features, action, reward, usable)
        # In a full ring the oldest transition ages out.
        if written >= self._length:
            oldest = (written + self._history) % self._length
            self.counts[_ROWS_USABLE] -= bool(self.rows[oldest, USABLE])
        self.counts[_ROWS_USABLE] += bool(usable)
        self.counts[_ROWS_WRITTEN] += 1

    def newest(self, count: int) -> Floats:
        """A copy of the last `count` rows, oldest first."""
        return self.rows[np.arange(self.written - count, self.written) % self._length]

    def history(self) -> Floats:
        """The (history, inputs) features to act on, oldest first."""
        return self.newest(self._history)[:, :ACTION]

    def sample_ages(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Usable transitions, uniformly and with replacement."""
        span = min(self.written, self._length) - self._history
        if self.usable == span:
            return rng.integers(span, size=count)
        return rng.choice(np.flatnonzero(self.newest(span)[::-1, USABLE]), size=count)

    def batch(self, ages: NDArray[np.int64]) -> Batch:
        last = self.written - 1 - ages
        windows = self.rows[(last[:, None] + np.arange(-self._history, 1)) % self._length]
        return Batch(
            histories=windows[:, :-1, :ACTION],
            actions=windows[:, -1, ACTION].astype(np.int64),
            rewards=windows[:, -1, REWARD],
            next_histories=windows[:, 1:, :ACTION],
        )

    def save(self) -> Floats:
        return self.newest(min(self.written, self._length))

    def restore(self, rows: Floats) -> None:
        """Take over at least `history` saved rows. A smaller replay keeps the newest."""
        rows = rows[-self._length :]
        self.rows[: len(rows)] = rows
        self.counts[_ROWS_WRITTEN] = len(rows)
        self.counts[_ROWS_USABLE] = int(np.count_nonzero(rows[self._history :, USABLE]))
