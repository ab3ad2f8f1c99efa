"""The air between sound-card modems, without I/O: each hears the sum of those in its range."""

import numpy as np

from kiss_base.seeds import random_stream
from radio_bridge.stand_ins.hearing import Hearing

SAMPLE = np.dtype("<i2")

_GAIN = np.float32(0.25)  # so that four sounds at full scale add up without clipping
_NOISE_SAMPLES = 2**17


class Mixer:
    """Time is counted in samples. No radio is modelled, except that one is deaf while it sends."""

    def __init__(self, hearing: Hearing, noise_rms: float, seed: int) -> None:
        self.mixed = 0  # the first sample that nobody has heard yet
        self._hearing = hearing
        self._random = random_stream(seed, "air", "noise")
        self._noise = self._random.normal(0, noise_rms, _NOISE_SAMPLES).astype(np.float32)
        self._playing = {name: (0, bytearray()) for name in hearing}  # from which sample, and what

    def is_sending(self, name: str) -> bool:
        return len(self._playing[name][1]) >= SAMPLE.itemsize

    def play(self, name: str, audio: bytes, sample: int) -> None:
        """As on a sound card, audio follows what is still queued, or else starts at once."""
        _, queued = self._playing[name]
        if not self.is_sending(name):
            self._playing[name] = max(sample, self.mixed), queued
        queued += audio

    def mix(self, count: int) -> dict[str, bytes]:
        """The next `count` samples that each modem hears."""
        starts = self._random.integers(_NOISE_SAMPLES - count, size=len(self._hearing))
        heard = {
            name: self._noise[start : start + count].copy()
            for name, start in zip(self._hearing, starts, strict=True)
        }
        sending = {}
        for name, (first, queued) in self._playing.items():
            lead = max(first - self.mixed, 0)
            if (length := min(count - lead, len(queued) // SAMPLE.itemsize)) > 0:
                sending[name] = span = slice(lead, lead + length)
                sound = np.frombuffer(queued[: length * SAMPLE.itemsize], SAMPLE)
                del queued[: sound.nbytes]
                for listener in self._hearing[name]:
                    heard[listener][span] += sound
        for name, span in sending.items():
            heard[name][span] = 0
        self.mixed += count
        return {
            name: (_GAIN * sound).clip(-(2**15), 2**15 - 1).astype(SAMPLE).tobytes()
            for name, sound in heard.items()
        }
