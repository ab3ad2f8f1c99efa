import numpy as np
import pytest

from radio_bridge.iq.modem import AMPLITUDE, FORMATS, Burst, Kind
from radio_bridge.iq.sensing import NOISE_SAMPLES, Sensor
from radio_bridge.settings import DEFAULT_THRESHOLD_DB
from slot_protocol import Result
from testbed.air import LEAD, add_noise, propagate, random_frame


def sub_slot(burst_format, bursts, rng, snr_db):
    signal = np.zeros(NOISE_SAMPLES + burst_format.burst_samples(32) + 200, complex)
    for burst in bursts:
        offset = rng.uniform(-0.002, 0.002)
        arrived = propagate(burst_format.modulate(burst), rng, carrier_offset=offset)
        signal[NOISE_SAMPLES : NOISE_SAMPLES + len(arrived)] += arrived
    return add_noise(signal, rng, snr_db)


@pytest.mark.parametrize("size", [0, 32])
@pytest.mark.parametrize(("name", "snr_db"), [("dqpsk", 14), ("coded", 7), ("coded", 30)])
def test_none_one_and_more_senders_are_told_apart(name, snr_db, size):
    rng, sensor = np.random.default_rng(0), Sensor(DEFAULT_THRESHOLD_DB)
    for senders in [0, 1, 2, 3] * 60:
        bursts = [random_frame(rng, size) for _ in range(senders)]
        result, heard = sensor.hear(
            FORMATS[name], sub_slot(FORMATS[name], bursts, rng, snr_db), LEAD
        )
        assert result is {0: Result.IDLE, 1: Result.SUCCESS}.get(senders, Result.COLLISION)
        assert (heard and heard.burst) == (bursts[0] if senders == 1 else None)
    assert sensor.noise_floor == pytest.approx(AMPLITUDE**2 * 10 ** (-snr_db / 10), rel=0.1)


@pytest.mark.parametrize("burst_format", FORMATS.values(), ids=FORMATS.keys())
def test_a_burst_too_weak_to_decode_or_a_stray_beacon_is_not_idle(burst_format):
    rng = np.random.default_rng(0)
    for burst, snr_db in ((random_frame(rng, 32), 0), (Burst(Kind.BEACON, 0), 20)):
        sensor = Sensor(DEFAULT_THRESHOLD_DB)
        samples = sub_slot(burst_format, [burst], rng, snr_db)
        assert sensor.hear(burst_format, samples, LEAD) == (Result.COLLISION, None)
        assert sensor.power == pytest.approx(AMPLITUDE**2 * (1 + 10 ** (-snr_db / 10)), rel=0.2)
