"""Received samples, placed on the radio's own clock."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kiss_base.logs import log
from radio_bridge.iq.modem import Samples
from radio_bridge.iq.wire import Chunk, Time, pack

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
        self.start = self.end = 0
        self._pieces = [_NOTHING]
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
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces)]
        return self._pieces[0][start - self.start : end - self.start]

    def forget_before(self, position: int) -> None:
        position = min(max(position, self.start), self.end)
        self._pieces = [self.between(position, self.end)]
        self.start = position

    def messages_for(self, emission: Emission) -> list[bytes]:
        """What to send the flowgraph. Only a lockstep one is told of silence.

        GNU Radio's source holds back the end of a message that did not fit its buffer, until the
        next message comes. So a burst's last sample goes in a message of its own.
        """
        last: list[tuple[int, str, bool | Time]] = []
        if self.lockstep:
            last.append((0, "quiet_until", self._time_at(emission.quiet_until)))
        if emission.samples is None:
            return [pack(_ONE_ZERO, last)] if last else []
        start = self._time_at(emission.start)
        return [
            pack(emission.samples[:-1], [(0, "tx_sob", True), (0, "tx_time", start)]),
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
        match tags["rx_time"], tags.get("rx_rate"):
            case (int(seconds), float(fraction)), float(rate) if (
                0 <= seconds < _MAX_SECONDS and abs(fraction) <= 1 and 1 <= rate < math.inf
            ):
                position = round((seconds + Fraction(fraction)) * Fraction(rate))
            case _:
                return
        if self.has_clock and (abs(position - self.end) > _STAMP_TOLERANCE or rate != self.rate):
            self._break("samples lost in the radio; resynchronising", samples=position - self.end)
        if not self.has_clock:
            self.has_clock = True
            self.rate = rate
            self.lockstep = tags.get("lockstep") is True
            self.start = self.end = position
            log.info("clock found", sample_rate=rate, lockstep=self.lockstep)
        self._stamp = (self.end, (seconds, fraction))

    def _break(self, event: str, **details: object) -> None:
        if self.has_clock:
            log.warning(event, **details)
        self.epoch += 1
        self.has_clock = False
        self.start = self.end
        self._pieces = [_NOTHING]
