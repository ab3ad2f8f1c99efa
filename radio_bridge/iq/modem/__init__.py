"""The burst modem: one file for each format, behind the interface `BurstFormat`."""

from radio_bridge.iq.modem.burst import Burst, BurstFormat, Kind, Reception
from radio_bridge.iq.modem.coded import NATIVE_RECEIVER, Coded
from radio_bridge.iq.modem.dqpsk import Dqpsk
from radio_bridge.iq.modem.waveform import AMPLITUDE, TAIL_SAMPLES, Samples

__all__ = [
    "AMPLITUDE",
    "FORMATS",
    "NATIVE",
    "TAIL_SAMPLES",
    "Burst",
    "BurstFormat",
    "Kind",
    "Reception",
    "Samples",
]

FORMATS: dict[str, BurstFormat] = {each.name: each for each in (Dqpsk(), Coded())}
# Without the C extension, the coded format is too slow to receive in real time.
NATIVE = NATIVE_RECEIVER is not None

# Release 0.1.0 had one format, and these four functions for it.
burst_samples = FORMATS["dqpsk"].burst_samples
likely_starts = FORMATS["dqpsk"].likely_starts


def modulate(burst: Burst) -> Samples:
    return FORMATS["dqpsk"].modulate(burst)[:-TAIL_SAMPLES]


def demodulate(samples: Samples, latest_start: int) -> tuple[int, Burst] | None:
    heard = FORMATS["dqpsk"].demodulate(samples, latest_start)
    return (heard.start, heard.burst) if heard else None
