"""Coherent QPSK, with a convolutional code and an equaliser.

preamble, 32 symbols | two symbols for every three bits
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from radio_bridge.iq.modem import convolutional, equaliser
from radio_bridge.iq.modem.burst import (
    OVERHEAD_BYTES,
    Burst,
    Reception,
    from_bytes,
    stated_length,
    to_bits,
)
from radio_bridge.iq.modem.equaliser import PREAMBLE
from radio_bridge.iq.modem.waveform import SAMPLES_PER_SYMBOL, Samples, qpsk, shape, snr_db, span

# The code can now and then pick one short burst out of two of equal power. That must read as a
# collision, so a burst is refused if its start has less than this share of the power: 2 dB of SNR.
_LEAST_EXPLAINED = 0.76


@dataclass(frozen=True, slots=True)
class Receiver:
    """The four steps of receiving, which exist both in numpy and in C."""

    acquire: Callable[[Samples, int], tuple[float, float]]
    train: Callable[[Samples, float, float], bytes]
    equalise: Callable[[Samples, float, float, bytes, int], tuple[bytes, float, float]]
    decode: Callable[[Samples], tuple[bytes, float]]


def _native_receiver() -> Receiver | None:
    try:
        from radio_bridge.iq.modem._native import acquire, decode, equalise, train
    except ImportError:
        return None
    return Receiver(acquire, train, equalise, decode)


NUMPY_RECEIVER = Receiver(
    equaliser.acquire, equaliser.train, equaliser.equalise, convolutional.decode
)
NATIVE_RECEIVER = _native_receiver()


class Coded:
    name = "coded"
    code = 1

    def __init__(self, receiver: Receiver = NATIVE_RECEIVER or NUMPY_RECEIVER) -> None:
        self._receiver = receiver

    def burst_samples(self, payload_bytes: int) -> int:
        return span(len(PREAMBLE.symbols) + _data_symbols(payload_bytes))

    def modulate(self, burst: Burst) -> Samples:
        return shape(np.concatenate((PREAMBLE.symbols, qpsk(convolutional.encode(to_bits(burst))))))

    def demodulate(self, samples: Samples, latest_start: int) -> Reception | None:
        if len(samples) < self.burst_samples(0):
            return None
        samples, receiver = np.ascontiguousarray(samples, np.complex64), self._receiver
        arrival, frequency = receiver.acquire(samples, latest_start)
        taps = receiver.train(samples, arrival, frequency)

        def read(payload_bytes: int) -> tuple[Samples, float, float]:
            count = _data_symbols(payload_bytes)
            symbols, *offsets = receiver.equalise(samples, arrival, frequency, taps, count)
            return np.frombuffer(symbols, np.complex64), offsets[0], offsets[1]

        # A longer burst does not end where the shortest would, but the wrong ending spoils only
        # the last few bytes, and the length is near the start.
        head, explained = receiver.decode(read(0)[0])
        if explained < _LEAST_EXPLAINED or (length := stated_length(head)) is None:
            return None
        symbols, mean_frequency, drift = read(length)
        burst = from_bytes(receiver.decode(symbols)[0])
        if burst is None:
            return None
        carrier_offset = mean_frequency / (math.tau * SAMPLES_PER_SYMBOL)
        return Reception(burst, arrival, snr_db(symbols), carrier_offset, drift)

    def likely_starts(self, samples: Samples) -> list[int]:
        return PREAMBLE.likely_starts(samples)


def _data_symbols(payload_bytes: int) -> int:
    return convolutional.coded_symbols(8 * (OVERHEAD_BYTES + payload_bytes))
