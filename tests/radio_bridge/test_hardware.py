"""The faults of real radios, on simulated air that has them, and what a bridge says of them."""

import json
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from kiss_base.logs import configure_logs
from radio_bridge.iq.advice import advice
from radio_bridge.iq.link import Link
from radio_bridge.iq.modem import FORMATS, TAIL_SAMPLES, Burst, Kind
from radio_bridge.iq.survey import Survey
from radio_bridge.iq.timeline import Emission
from tests.operations.conftest import Http
from tests.processes import PATIENCE_S, free_port, wait_until

SLOW_AIR = "--real-time", "--sample-rate=20000", "--carrier-offset-hz=40"


def scrape(port):
    with suppress(OSError):  # it is not serving yet
        return Http().metrics(port)
    return {}


def test_the_air_cuts_a_bursts_end_and_stretches_it_so_only_the_tail_saves_it(site, opened):
    configure_logs()
    site.air(0, "--timeout", PATIENCE_S, "--lost-tail=18", "--clock-offset-ppm=40", "--snr-db=30")
    link = opened(Link(site.rx, site.tx(0)))
    timeline, dqpsk = link.timeline, FORMATS["dqpsk"]
    burst = Burst(Kind.FRAME, 1, np.random.default_rng(0).bytes(2048))

    def through_the_air(samples):
        """Until the air heeds this station's promises, a burst may be late."""
        while True:
            wait_until(lambda: link.receive(time.monotonic()) or timeline.has_clock, "the clock")
            start, epoch = timeline.end + 100_000, timeline.epoch
            late, end = link.drops.counts.total(), start + len(samples) + 100
            link.send([Emission(end + 1000, start, samples)], 0)
            wait_until(lambda end=end: link.receive(time.monotonic()) or timeline.end >= end, "it")
            link.receive(time.monotonic())
            if (late, epoch) == (link.drops.counts.total(), timeline.epoch):
                return dqpsk.demodulate(timeline.between(start, end), 32)

    through_the_air(np.zeros(100, np.complex64))
    heard = through_the_air(dqpsk.modulate(burst))
    assert heard.burst == burst
    assert abs(heard.clock_offset_ppm) == pytest.approx(40, abs=8)
    assert through_the_air(dqpsk.modulate(burst)[:-TAIL_SAMPLES]) is None


def test_late_beacons_are_counted_by_the_access_point_alone_and_it_says_what_to_change(site):
    site.air(1, *SLOW_AIR, "--latency-ms=400")
    port = free_port()
    access_point = site.access_point("--set=bridge.turnaround_ms=300", f"--metrics={port}")
    station = site.bridge(1)

    def late():
        return [e for e in access_point.events("message dropped") if e["kind"] == "late_burst"]

    assert "raise bridge.turnaround_ms" in wait_until(late, "a late burst")[0]["detail"]
    wait_until(lambda: scrape(port).get("kiss_bridge_late_bursts_total", 0) > 1, "the count")
    assert station.events("clock found")
    assert "late_burst" not in station.stderr


@pytest.mark.slow
def test_a_bridge_serves_what_it_measures_and_the_check_finds_the_same(site, start):
    site.air(2, "--snr-db=15", "--seed=1", "--timeout", PATIENCE_S)
    site.access_point("--set=bridge.format=coded", "--set=bridge.interleave=true")
    port = free_port()
    site.bridge(1, f"--metrics={port}", "--set=bridge.timeout_s=2")
    wait_until(lambda: "kiss_bridge_noise_floor_dbfs" in scrape(port), "measurements")
    check = start("bridge", "--check", "--json", "--rx", site.rx, "--tx", site.tx(2))
    assert check.wait() == 0, check.stderr
    found, served = json.loads(check.stdout), scrape(port)
    assert (found["format"], found["lanes"], found["threshold_db"]) == ("coded", 7, 2)
    assert (found["latency_ms"], found["lockstep"]) == (None, True)
    for name, metric, value, error in (
        ("snr_db", "snr_db", 15, 1),
        ("noise_floor_dbfs", "noise_floor_dbfs", -40, 1),
        ("carrier_offset_hz", "carrier_offset_hertz", -1423, 100),  # as the seed draws it
    ):
        assert found[name] == pytest.approx(value, abs=error)
        assert served[f"kiss_bridge_{metric}"] == pytest.approx(value, abs=error)


def test_the_check_times_the_radio_and_fails_without_a_beacon(site, start):
    site.air(0, *SLOW_AIR, "--latency-ms=150")
    check = start("bridge", "--check", "--json", "--rx", site.rx, "--tx", site.tx(0))
    assert check.wait() == 1
    assert "no beacon was decoded" in check.stderr
    found = json.loads(check.stdout)
    assert 150 <= found["latency_ms"] <= found["worst_latency_ms"] < found["turnaround_ms"]
    assert found["noise_floor_dbfs"] == pytest.approx(-40, abs=0.5)


GOOD = Survey(
    1e6, False, 0, -12, -40, 2, "coded", 7, 14.2, 800, 800, 20, 900, 1.0, 3, 4, turnaround_ms=9
)


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"interruptions": 2}, "Lower the sample rate"),
        ({"peak_dbfs": 0.5}, "Lower --rx-gain"),
        ({"latency_ms": None}, "tx_late"),
        ({"worst_latency_ms": 73}, "stalled for about 70 ms"),
        ({"turnaround_ms": 21}, "bridge.turnaround_ms=21"),
        ({"snr_db": 12, "format": "dqpsk"}, "Raise --tx-gain"),
        ({"beacons_decoded": 700}, "some are missing"),
        ({"carrier_offset_hz": -25_000}, "Add -25,000 Hz"),
    ],
)
def test_each_fault_has_its_own_advice(change, remedy):
    assert advice(GOOD) == []
    (sentence,) = advice(replace(GOOD, **change))
    assert remedy in sentence
