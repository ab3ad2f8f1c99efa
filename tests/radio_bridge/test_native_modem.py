"""The coded format's receiver in C, held to the one in numpy."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from radio_bridge.iq import modem
from radio_bridge.iq.modem import convolutional
from radio_bridge.iq.modem.coded import NATIVE_RECEIVER, NUMPY_RECEIVER, Coded
from testbed.air import LEAD, add_noise, propagate, random_frame

native, plain = NATIVE_RECEIVER, NUMPY_RECEIVER
needs_native = pytest.mark.skipif(native is None, reason="the C extension is not built")
ROOT = Path(__file__).parents[2]


def values(data):
    return np.frombuffer(data, np.complex64)


def test_the_code_is_that_of_802_11a():
    # A lone 1 gives the generators 1011011 and 1111001 in turn, less B1 and A2 of every three.
    assert convolutional.encode(np.array([1], np.uint8)).tolist() == [
        *(1, 1, 0, 1),
        *(1, 1, 0, 0),
        *(1, 1, 0, 0),
    ]


@needs_native
@pytest.mark.parametrize("symbols", [4, 10, 64, 66, 1428])
@pytest.mark.parametrize("scale", [0, 0.03, 0.7, 100])
def test_both_decoders_make_the_same_decisions_on_any_symbols(symbols, scale):
    received = np.random.default_rng(symbols).normal(0, scale, 2 * symbols).astype(np.float32)
    received[3:6] = [np.nan, np.inf, -np.inf][: len(received[3:6])]
    data, explained = plain.decode(received.view(np.complex64))
    assert native.decode(received.view(np.complex64)) == (data, pytest.approx(explained))


@needs_native
@pytest.mark.parametrize("snr_db", [4, 12, 25])
@pytest.mark.parametrize("echo_db", [None, -6])
def test_both_equalisers_give_the_same_at_each_step(snr_db, echo_db):
    rng = np.random.default_rng(snr_db)
    # The preamble is sought in pieces of 256 places, and the filters reach past both ends.
    for start in (0, 1, 255, 256, 257, 600):
        channel = {"echo_db": echo_db, "clock_ppm": 200, "carrier_offset": rng.uniform(-0.02, 0.02)}
        signal = propagate(Coded().modulate(random_frame(rng, 40)), rng, **channel)
        samples = add_noise(np.pad(signal[LEAD:-90], (start, 0)), rng, snr_db)

        found = plain.acquire(samples, 600)
        assert native.acquire(samples, 600) == pytest.approx(found, abs=1e-4)
        taps = plain.train(samples, *found)
        assert values(native.train(samples, *found)) == pytest.approx(values(taps), abs=2e-3)
        symbols, *offsets = plain.equalise(samples, *found, taps, 276)
        native_symbols, *native_offsets = native.equalise(samples, *found, taps, 276)
        assert values(native_symbols) == pytest.approx(values(symbols), abs=1e-4)
        assert native_offsets == pytest.approx(offsets, abs=1e-6)


@needs_native
def test_samples_need_not_be_aligned_or_contiguous():
    burst = random_frame(np.random.default_rng(0), 9)
    samples = Coded().modulate(burst)
    unaligned = np.frombuffer(b"x" + samples.tobytes(), np.complex64, offset=1)
    for each in (unaligned, samples.repeat(2)[::2], samples.astype(complex)):
        assert Coded().demodulate(each, LEAD).burst == burst


@needs_native
@pytest.mark.parametrize("value", [0, 1e-30, 1, 1e30, np.inf, np.nan])
def test_no_samples_upset_the_receiver(value):
    burst = Coded().modulate(random_frame(np.random.default_rng(0), 100))
    for first in (0, 50, 400):
        samples = burst.copy()
        samples[first:] = value
        for latest_start in (-5, 0, 300, 2**62):
            assert Coded().demodulate(samples, latest_start) is None


@needs_native
def test_wrong_arguments_are_refused():
    samples, taps = np.zeros(300, np.complex64), bytes(160)
    for call, arguments, cause in [
        (native.acquire, (samples.astype(complex), 0), "complex64"),
        (native.acquire, (samples.reshape(2, -1), 0), "one row"),
        (native.train, (samples, np.nan, 0.0), "arrival"),
        (native.equalise, (samples, 1e30, 0.0, taps, 64), "arrival"),
        (native.equalise, (samples, 0.0, 0.0, taps[1:], 64), "taps"),
        (native.equalise, (samples, 0.0, 0.0, taps, -1), "symbols"),
        (native.decode, (samples[:3],), "pairs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call(*arguments)


def test_without_the_extension_numpy_receives():
    script = """
import sys
sys.modules["radio_bridge.iq.modem._native"] = None
from radio_bridge.iq.modem import FORMATS, NATIVE, Burst, Kind
coded = FORMATS["coded"]
print(NATIVE, coded.demodulate(coded.modulate(Burst(Kind.FRAME, 1, b"hello")), 9).burst.payload)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT) == b"False b'hello'\n"


@pytest.mark.slow
def test_address_and_undefined_behaviour_sanitizers_find_nothing(tmp_path):
    runtime = Path(subprocess.getoutput("gcc -print-file-name=libasan.so"))
    if not runtime.is_absolute() or not runtime.exists():
        pytest.skip("needs gcc with libasan")
    shutil.copytree(ROOT / "radio_bridge", tmp_path / "radio_bridge")
    folder = tmp_path / Path(modem.__file__).parent.relative_to(ROOT)
    for built in folder.glob("*.so"):
        built.unlink()
    flags = "-shared -fPIC -Og -Wall -Wextra -Werror -fno-sanitize-recover=all"
    flags += " -fsanitize=address,undefined,float-cast-overflow"
    sources = [f"-I{sysconfig.get_path('include')}", *folder.glob("native/*.c"), "-lm"]
    subprocess.run(["gcc", *flags.split(), "-o", folder / "_native.so", *sources], check=True)
    # The copy is imported first, so the tests above then use its extension.
    script = f"""
import sys, pytest, radio_bridge.iq.modem._native as native
assert native.__file__.startswith({str(tmp_path)!r})
sys.exit(pytest.main([{__file__!r}, "-sq", "-pno:cacheprovider", "-mnot slow", "-knot without"]))
"""
    sanitized = {"LD_PRELOAD": str(runtime), "ASAN_OPTIONS": "detect_leaks=0"}
    environment = os.environ | sanitized | {"PYTHONMALLOC": "malloc", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
