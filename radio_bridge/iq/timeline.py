"""Received samples, placed on the radio's own clock."""

import math
from collections import deque
from dataclasses import dataclass
from typing import cast

import numpy as np

from kiss_base.logs import log
from radio_bridge.iq.modem import Samples
from radio_bridge.iq.wire import Chunk, Time, Value, pack

_NOTHING: Samples = np.zeros(0, np.complex64)
_ONE_ZERO: Samples = np.zeros(1, np.complex64)
# A time stamp may round to the neighbouring sample.
_STAMP_TOLERANCE = 1
_MAX_SECONDS = 2**40
_MAX_MAGNITUDE = 1e6


@dataclass(frozen=True, slots=True)
class Emission:
    """A burst to send at the position `start`, if any, and a promise of silence after it."""

    quiet_until: int
    start: int = 0
    samples: Samples | None = None


class Timeline:
    """An unbroken run of samples. A position is the radio's time multiplied by its sample rate.

    Any break empties it and changes `epoch`. It then stays empty until the next `rx_time` tag.
    """

    def __init__(self) -> None:
        self.epoch = 0
        self.has_clock = False
        self.rate = 0.0
        self.lockstep = False
        self.confirms = False  # whether the flowgraph tags each burst that is in time
        self.start = self.end = 0
        self._pieces: deque[Samples] = deque()
        self._next_offset: int | None = None
        self._stamp: tuple[int, Time] = (0, (0, 0.0))

    def feed(self, chunk: Chunk) -> None:
        if self._next_offset is not None and chunk.offset > self._next_offset:
            self._break("samples lost; resynchronising", samples=chunk.offset - self._next_offset)
        elif self._next_offset is not None and chunk.offset < self._next_offset:
            self._break("flowgraph restarted; resynchronising")
        self._next_offset = chunk.offset + len(chunk.samples)
        taken = 0
        for at in sorted(tag.at for tag in chunk.tags if tag.key == "rx_time"):
            self._append(chunk.samples[taken:at])
            taken = at
            self._set_clock({tag.key: tag.value for tag in chunk.tags if tag.at == at})
        self._append(chunk.samples[taken:])

    def between(self, start: int, end: int) -> Samples:
        if not self.start <= start <= end <= self.end:
            raise IndexError(f"{start}..{end} is outside {self.start}..{self.end}")
        parts, at = [], self.start
        for piece in self._pieces:
            if at >= end:
                break
            if at + len(piece) > start:
                parts.append(piece[max(0, start - at) : end - at])
            at += len(piece)
        return parts[0] if len(parts) == 1 else np.concatenate([_NOTHING, *parts])

    def forget_before(self, position: int) -> None:
        while self._pieces and self.start < position:
            piece = self._pieces.popleft()
            count = min(len(piece), position - self.start)
            self.start += count
            if count < len(piece):
                self._pieces.appendleft(piece[count:])

    def position_of(self, time: object) -> int | None:
        """None unless `time` is a time as UHD gives it."""
        return _position(time, self.rate) if self.has_clock else None

    def messages_for(self, emission: Emission, station: int | None = None) -> list[bytes]:
        """What to send the flowgraph. Only a lockstep one is told of silence.

        GNU Radio's source holds back the end of a message that did not fit its buffer, until the
        next message comes. So a burst's last sample goes in a message of its own.
        """
        last: list[tuple[int, str, Value]] = []
        if self.lockstep:
            last.append((0, "quiet_until", self._time_at(emission.quiet_until)))
        if emission.samples is None:
            return [pack(_ONE_ZERO, last)] if last else []
        first: list[tuple[int, str, Value]] = [
            (0, "tx_sob", True),
            (0, "tx_time", self._time_at(emission.start)),
        ]
        if station is not None:
            first.append((0, "station", station))
        return [
            pack(emission.samples[:-1], first),
            pack(emission.samples[-1:], [(0, "tx_eob", True), *last]),
        ]

    def _time_at(self, position: int) -> Time:
        stamped, (seconds, fraction) = self._stamp
        whole, fraction = divmod(fraction + (position - stamped) / self.rate, 1.0)
        return max(0, seconds + int(whole)), fraction

    def _append(self, samples: Samples) -> None:
        if not self.has_clock or not len(samples):
            return
        # One NaN or overflow would stay in the noise floor for ever.
        if not np.abs(samples.view(np.float32)).max() < _MAX_MAGNITUDE:
            self._break("samples are not finite complex64 values; resynchronising")
            return
        self._pieces.append(samples)
        self.end += len(samples)

    def _set_clock(self, tags: dict[object, object]) -> None:
        time, rate = tags["rx_time"], tags.get("rx_rate")
        if not (isinstance(rate, float) and 1 <= rate < math.inf):
            return
        if (position := _position(time, rate)) is None:
            return
        if self.has_clock and (abs(position - self.end) > _STAMP_TOLERANCE or rate != self.rate):
            self._break("samples lost in the radio; resynchronising", samples=position - self.end)
        if not self.has_clock:
            self.has_clock = True
            self.rate = rate
            self.lockstep = tags.get("lockstep") is True
            self.confirms = tags.get("confirms") is True
            self.start = self.end = position
            log.info("clock found", sample_rate=rate, lockstep=self.lockstep)
        self._stamp = (self.end, cast("Time", time))

    def _break(self, event: str, **details: object) -> None:
        if self.has_clock:
            log.warning(event, **details)
        self.epoch += 1
        self.has_clock = False
        self.start = self.end
        self._pieces.clear()


def _position(time: object, rate: float) -> int | None:
    match time:
        case int(seconds), float(fraction) if 0 <= seconds < _MAX_SECONDS and abs(fraction) <= 1:
            whole, part = divmod(rate, 1)  # the large product is exact, as no float could hold it
            return seconds * int(whole) + round(seconds * part + fraction * rate)
    return None
