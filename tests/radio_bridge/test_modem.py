import zlib

import numpy as np
import pytest

from radio_bridge.iq import modem
from radio_bridge.iq.modem import AMPLITUDE, FORMATS, NATIVE, TAIL_SAMPLES, Burst, Kind
from slot_protocol import MAX_FRAME_BYTES
from testbed.air import LEAD, add_noise, propagate, random_frame

CODED, DQPSK = FORMATS["coded"], FORMATS["dqpsk"]
needs_native = pytest.mark.skipif(not NATIVE, reason="too slow without the C extension")


@pytest.fixture(params=FORMATS.values(), ids=FORMATS.keys())
def burst_format(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def receive(burst_format, signal, rng, snr_db=18):
    return burst_format.demodulate(add_noise(signal, rng, snr_db), 2 * LEAD)


def arrives(burst_format, rng, size, snr_db, **channel):
    burst = random_frame(rng, size)
    signal = propagate(burst_format.modulate(burst), rng, **channel)
    heard = receive(burst_format, signal, rng, snr_db)
    return heard is not None and heard.burst == burst


@pytest.mark.parametrize("size", [0, 1, 2, 256, MAX_FRAME_BYTES])
@pytest.mark.parametrize("offset", [-0.02, 0.0, 0.02])
def test_a_burst_survives_unknown_phase_gain_carrier_and_timing(burst_format, size, offset, rng):
    for gain in (1e-4, 1.0, 1e5):
        burst = random_frame(rng, size)
        signal = propagate(burst_format.modulate(burst), rng, carrier_offset=offset)
        heard = burst_format.demodulate(add_noise(signal, rng, 18) * gain, 2 * LEAD)
        assert heard.burst == burst
        assert abs(heard.start - LEAD) <= 1


@pytest.mark.parametrize("payload", [bytes(500), b"\xff" * 500, bytes(range(250)) * 2])
def test_a_burst_has_its_stated_length_power_and_band_whatever_it_holds(burst_format, payload):
    samples = burst_format.modulate(Burst(Kind.FRAME, 1, payload))[:-TAIL_SAMPLES]
    spectrum = np.abs(np.fft.fft(samples)) ** 2
    assert len(samples) == burst_format.burst_samples(len(payload))
    assert np.abs(samples).max() < 1
    assert np.sqrt(np.mean(np.abs(samples) ** 2)) == pytest.approx(AMPLITUDE, rel=0.02)
    assert spectrum[np.abs(np.fft.fftfreq(len(samples))) > 0.39].sum() < 1e-3 * spectrum.sum()
    assert spectrum.max() < 0.05 * spectrum.sum()


def test_a_frame_over_the_limit_is_refused(burst_format):
    with pytest.raises(ValueError, match="up to 2048 bytes, not 2049"):
        burst_format.modulate(Burst(Kind.FRAME, 1, bytes(MAX_FRAME_BYTES + 1)))


@pytest.mark.parametrize("lost", [18, 32])
def test_a_burst_survives_a_radio_that_keeps_its_last_samples(burst_format, lost, rng):
    for _ in range(20):
        burst = random_frame(rng, 8)
        signal = propagate(burst_format.modulate(burst)[:-lost], rng)
        assert receive(burst_format, signal, rng).burst == burst


@pytest.mark.parametrize("clock_ppm", [-100, -40, 40, 100])
def test_the_longest_frame_survives_a_clock_offset(burst_format, clock_ppm, rng):
    assert all(
        arrives(burst_format, rng, MAX_FRAME_BYTES, 16, clock_ppm=clock_ppm) for _ in range(3)
    )


@needs_native
@pytest.mark.parametrize(("snr_db", "echo_db"), [(7, None), (15, -6), (25, -3)])
def test_99_percent_of_coded_frames_survive_noise_and_an_echo(snr_db, echo_db, rng):
    channel = {"echo_db": echo_db, "echo_delay": 2, "clock_ppm": 40}
    offsets = rng.uniform(-0.02, 0.02, 400)
    decoded = [arrives(CODED, rng, 256, snr_db, carrier_offset=each, **channel) for each in offsets]
    assert np.mean(decoded) >= 0.99


def test_the_coded_format_follows_a_wandering_phase(rng):
    assert all(arrives(CODED, rng, 256, 12, phase_noise=np.radians(1)) for _ in range(10))


@pytest.mark.parametrize("carrier_offset", [-0.015, 0.003])
@pytest.mark.parametrize(("snr_db", "clock_ppm", "delay"), [(15, -40, -0.3), (22, 25, 0.4)])
def test_a_reception_tells_the_snr_and_the_offsets(
    burst_format, snr_db, carrier_offset, clock_ppm, delay, rng
):
    channel = {"carrier_offset": carrier_offset, "clock_ppm": clock_ppm, "delay": delay}
    signal = propagate(burst_format.modulate(random_frame(rng, 1024)), rng, **channel)
    heard = receive(burst_format, signal, rng, snr_db)
    assert heard.snr_db == pytest.approx(snr_db, abs=1.5)
    assert heard.carrier_offset == pytest.approx(carrier_offset, abs=3e-4)
    assert heard.clock_offset_ppm == pytest.approx(clock_ppm, abs=8)
    assert heard.arrival == pytest.approx(LEAD + delay, abs=0.25)


def test_a_short_burst_does_not_claim_to_know_the_clock_offset(burst_format):
    heard = burst_format.demodulate(burst_format.modulate(Burst(Kind.BEACON, 0, bytes(8))), 0)
    assert heard.clock_offset_ppm is None
    assert 30 < heard.snr_db < 60


@needs_native
@pytest.mark.parametrize("size", [0, 24])
def test_two_equally_strong_bursts_destroy_each_other(burst_format, size, rng):
    def arriving(size):
        channel = {"carrier_offset": rng.uniform(-0.02, 0.02), "delay": rng.uniform(-1, 1)}
        signal = propagate(burst_format.modulate(random_frame(rng, size)), rng, **channel)
        return add_noise(np.pad(signal, (0, 600 - len(signal))), rng, 28)

    # The code alone would let about one pair in 1,500 through.
    rivals = [arriving(size) for _ in range(100)]
    for empty in (arriving(0) for _ in range(80)):
        assert not any(burst_format.demodulate(empty + rival, 2 * LEAD) for rival in rivals)


def test_a_much_stronger_burst_is_captured(burst_format, rng):
    bursts = Burst(Kind.FRAME, 1, b"near"), Burst(Kind.FRAME, 2, b"away")
    strong, weak = (propagate(burst_format.modulate(burst), rng) for burst in bursts)
    assert receive(burst_format, strong + 0.1 * weak, rng).burst == bursts[0]


def test_a_damaged_or_cut_burst_is_never_passed_on(burst_format):
    samples = burst_format.modulate(Burst(Kind.FRAME, 1, bytes(40)))[:-TAIL_SAMPLES]
    flipped = samples.copy()
    flipped[300:] *= -1
    assert burst_format.demodulate(np.pad(flipped, LEAD), 2 * LEAD) is None
    for length in range(0, len(samples) - 40, 7):
        assert burst_format.demodulate(samples[:length], LEAD) is None
    assert burst_format.demodulate(np.zeros(1000, np.complex64), LEAD) is None


def test_neither_format_takes_the_other_for_its_own(rng):
    for sender, receiver in ((CODED, DQPSK), (DQPSK, CODED)):
        samples = add_noise(propagate(sender.modulate(Burst(Kind.BEACON, 0)), rng), rng, 20)
        assert receiver.demodulate(samples, 2 * LEAD) is None


@pytest.mark.parametrize(
    ("name", "snr_db", "echo_db"), [("dqpsk", 12, None), ("coded", 5, None), ("coded", 10, -6)]
)
def test_a_search_finds_the_preamble_and_little_else(name, snr_db, echo_db, rng):
    beacon = FORMATS[name].modulate(Burst(Kind.BEACON, 0))
    signal = propagate(beacon, rng, carrier_offset=0.01, echo_db=echo_db)
    starts = FORMATS[name].likely_starts(add_noise(np.pad(signal, 5000), rng, snr_db))
    assert 5000 + LEAD in starts
    assert len([start for start in starts if abs(start - 5000 - LEAD) > 250]) < 5


def test_dqpsk_sends_the_waveform_of_release_0_1_0():
    burst = Burst(Kind.FRAME, 0x12345678, b"kiss-mac 0.1.0")
    samples = modem.modulate(burst)
    rounded = np.rint(16 * samples.view(np.float32)).astype(np.int8)
    # As that release computed it.
    assert zlib.crc32(rounded.tobytes()) == 2093376613
    assert np.array_equal(DQPSK.modulate(burst), np.pad(samples, (0, TAIL_SAMPLES)))
    assert modem.demodulate(np.pad(samples, (7, 0)), LEAD) == (7, burst)
