"""What a pair of radios and the air do to a burst, on arrays."""

import numpy as np
from numpy.typing import NDArray

from radio_bridge.iq.modem import AMPLITUDE, Burst, Kind, Samples

# A burst is given this much silence on each side.
LEAD = 40
_SINC_REACH = 8
_SINC_STEPS = 512
_LAGS = np.arange(-_SINC_REACH, _SINC_REACH + 1)
_DISTANCES = _LAGS - np.linspace(-0.5, 0.5, _SINC_STEPS + 1)[:, None]
_SINCS = np.sinc(_DISTANCES) * np.cos(np.pi * _DISTANCES / (2 * _SINC_REACH + 1)) ** 2

Signal = NDArray[np.complex128]


def random_frame(rng: np.random.Generator, size: int) -> Burst:
    return Burst(Kind.FRAME, int(rng.integers(2**32)), rng.bytes(size))


def propagate(
    sent: Samples,
    rng: np.random.Generator,
    *,
    carrier_offset: float = 0.0,
    clock_ppm: float = 0.0,
    echo_db: float | None = None,
    echo_delay: float = 2.0,
    phase_noise: float = 0.0,
    delay: float | None = None,
) -> Signal:
    """`sent` as it arrives, at the same power, `LEAD` + `delay` samples late.

    The phase of each path is random, and so is a `delay` that is not given, up to half a sample.
    `carrier_offset` is in cycles a sample. `phase_noise` is a random walk's step, in radians.
    """
    index = np.arange(len(sent) + 2 * LEAD)
    delay = rng.uniform(-0.5, 0.5) if delay is None else delay
    times = (index - LEAD - delay) * (1 + clock_ppm * 1e-6)
    signal = _resample(sent, times)
    if echo_db is not None:
        echo = 10 ** (echo_db / 20) * np.exp(2j * np.pi * rng.random())
        power = np.vdot(signal, signal).real
        signal += echo * _resample(sent, times - echo_delay)
        signal *= np.sqrt(power / np.vdot(signal, signal).real)
    phase = 2 * np.pi * (rng.random() + carrier_offset * index)
    if phase_noise:
        phase += np.cumsum(rng.normal(0, phase_noise, len(index)))
    return np.asarray(signal * np.exp(1j * phase))


def add_noise(signal: Signal, rng: np.random.Generator, snr_db: float) -> Samples:
    noise = rng.normal(size=2 * len(signal)).view(complex) / np.sqrt(2)
    return np.asarray(signal + AMPLITUDE * 10 ** (-snr_db / 20) * noise, np.complex64)


def _resample(samples: Samples, times: NDArray[np.float64]) -> Signal:
    nearest = np.rint(times)
    silence = 2 * _SINC_REACH + 1
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, silence), len(_LAGS))
    rows = (nearest.astype(int) + silence - _SINC_REACH).clip(0, len(windows) - 1)
    sincs = _SINCS[np.rint((times - nearest + 0.5) * _SINC_STEPS).astype(int)]
    return np.asarray(np.einsum("ij,ij->i", windows[rows], sincs))
