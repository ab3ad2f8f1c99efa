import numpy as np
import pytest

from radio_bridge.iq.modem import (
    AMPLITUDE,
    Burst,
    Kind,
    burst_samples,
    demodulate,
    likely_starts,
    modulate,
)
from slot_protocol import MAX_FRAME_BYTES

LEAD = 40


def impaired(burst, rng, offset=0.0):
    """With a random phase and fractional delay. `offset` is in cycles a sample."""
    samples = np.pad(modulate(burst), LEAD)
    delay = np.exp(-2j * np.pi * np.fft.fftfreq(len(samples)) * rng.uniform(-0.5, 0.5))
    carrier = np.exp(2j * np.pi * (rng.random() + offset * np.arange(len(samples))))
    return np.fft.ifft(np.fft.fft(samples) * delay) * carrier


def noisy(samples, rng, snr_db=18):
    noise = rng.normal(size=2 * len(samples)).view(complex) / np.sqrt(2)
    return (samples + AMPLITUDE * 10 ** (-snr_db / 20) * noise).astype(np.complex64)


@pytest.mark.parametrize("size", [0, 1, 256, MAX_FRAME_BYTES])
@pytest.mark.parametrize("offset", [-0.02, 0.0, 0.02])
@pytest.mark.parametrize("gain", [1e-4, 1.0, 100.0])
def test_a_burst_survives_unknown_phase_gain_carrier_and_timing(size, offset, gain):
    rng = np.random.default_rng(size)
    for _ in range(5):
        burst = Burst(Kind.FRAME, int(rng.integers(2**32)), rng.bytes(size))
        start, heard = demodulate(noisy(impaired(burst, rng, offset), rng) * gain, 2 * LEAD)
        assert heard == burst
        assert abs(start - LEAD) <= 1


@pytest.mark.parametrize("payload", [bytes(500), b"\xff" * 500, bytes(range(250)) * 2])
def test_a_burst_has_its_stated_length_power_and_band_whatever_it_holds(payload):
    samples = modulate(Burst(Kind.FRAME, 1, payload))
    spectrum = np.abs(np.fft.fft(samples)) ** 2
    assert len(samples) == burst_samples(len(payload))
    assert np.abs(samples).max() < 1
    assert np.sqrt(np.mean(np.abs(samples) ** 2)) == pytest.approx(AMPLITUDE, rel=0.02)
    assert spectrum[np.abs(np.fft.fftfreq(len(samples))) > 0.39].sum() < 1e-3 * spectrum.sum()
    assert spectrum.max() < 0.05 * spectrum.sum()


def test_two_equally_strong_bursts_destroy_each_other():
    rng = np.random.default_rng(0)
    for _ in range(300):
        first, second = (Burst(Kind.FRAME, int(rng.integers(2**32))) for _ in range(2))
        summed = impaired(first, rng) + impaired(second, rng)
        assert demodulate(noisy(summed, rng), 2 * LEAD) is None


def test_a_much_stronger_burst_is_captured():
    rng = np.random.default_rng(0)
    strong, weak = Burst(Kind.FRAME, 1, b"near"), Burst(Kind.FRAME, 2, b"away")
    summed = impaired(strong, rng) + 0.1 * impaired(weak, rng)
    assert demodulate(noisy(summed, rng), 2 * LEAD)[1] == strong


def test_a_damaged_or_cut_burst_is_never_passed_on():
    samples = modulate(Burst(Kind.FRAME, 1, bytes(40)))
    flipped = samples.copy()
    flipped[300:] *= -1
    assert demodulate(np.pad(flipped, LEAD), 2 * LEAD) is None
    for length in range(0, len(samples) - 20, 7):
        assert demodulate(samples[:length], LEAD) is None
    assert demodulate(np.zeros(1000, np.complex64), LEAD) is None


def test_a_search_finds_the_preamble_and_little_else():
    rng = np.random.default_rng(0)
    samples = noisy(np.pad(impaired(Burst(Kind.BEACON, 0), rng, 0.01), 5000), rng)
    starts = likely_starts(samples)
    assert 5000 + LEAD in starts
    assert len([start for start in starts if abs(start - 5000 - LEAD) > 250]) < 5
