"""The ARM build of the coded format's receiver, under qemu-user, held to the one in numpy."""

from pathlib import Path

import numpy as np
import pytest

from radio_bridge.iq.modem.coded import NUMPY_RECEIVER, Coded
from testbed.air import LEAD, add_noise, propagate, random_frame
from tests import arm

plain = NUMPY_RECEIVER


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    driver = Path(__file__).with_name("arm_driver.c")
    return arm.build(driver, "radio_bridge/iq/modem", tmp_path_factory.mktemp("arm"))


@pytest.mark.parametrize("symbols", [4, 66, 1428])
@pytest.mark.parametrize("scale", [0, 0.7, 100])
def test_the_decoder_makes_the_same_decisions(program, symbols, scale):
    received = np.random.default_rng(symbols).normal(0, scale, 2 * symbols).astype(np.float32)
    received[3:6] = np.nan, np.inf, -np.inf
    data, explained = plain.decode(received.view(np.complex64))
    output = arm.run(program, ["decode"], received.tobytes())
    assert output[8:] == data
    assert np.frombuffer(output, "<f8", 1)[0] == pytest.approx(explained)


@pytest.mark.parametrize("snr_db", [4, 25])
@pytest.mark.parametrize("start", [0, 257])
def test_the_equaliser_gives_the_same_at_each_step(program, snr_db, start):
    rng = np.random.default_rng(snr_db)
    channel = {"echo_db": -6, "clock_ppm": 200, "carrier_offset": rng.uniform(-0.02, 0.02)}
    signal = propagate(Coded().modulate(random_frame(rng, 40)), rng, **channel)
    samples = add_noise(np.pad(signal[LEAD:-90], (start, 0)), rng, snr_db)
    output = arm.run(program, ["equalise", 600, 276], samples.tobytes())
    found, offsets = np.frombuffer(output, "<f8", 4).reshape(2, 2).tolist()
    taps, symbols = np.split(np.frombuffer(output, "<c8", offset=32), [-276])

    assert found == pytest.approx(plain.acquire(samples, 600), abs=1e-4)
    assert taps == pytest.approx(np.frombuffer(plain.train(samples, *found), "c8"), abs=2e-3)
    expected, *expected_offsets = plain.equalise(samples, *found, taps.tobytes(), 276)
    assert symbols == pytest.approx(np.frombuffer(expected, "c8"), abs=1e-4)
    assert offsets == pytest.approx(expected_offsets, abs=1e-6)
