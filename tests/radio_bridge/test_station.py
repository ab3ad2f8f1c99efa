"""Stations and an access point on an air made of numpy, with no sockets and no clock."""

from collections import Counter

import numpy as np
import pytest
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from kiss_base.logs import DropCounter, configure_logs
from radio_bridge import Report
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.layout import Layout, choose_layout
from radio_bridge.iq.station import MAX_LOST_BEACONS
from radio_bridge.iq.timeline import Emission, Timeline
from radio_bridge.iq.wire import Chunk, Tag, unpack
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result
from tests.radio_bridge.numpy_air import RATE, Air, FrontEnd

SETTINGS = BridgeSettings(frame_bytes=16, turnaround_ms=0.6, guard_samples=32)


@pytest.fixture(autouse=True)
def _logs():
    configure_logs()


@pytest.fixture
def air():
    air = Air(SETTINGS)
    air.assert_in_step()
    return air


def events(logs):
    return [entry["event"] for entry in logs]


def test_stations_with_clocks_of_their_own_learn_the_layout_from_the_beacon(air):
    assert [station.layout for station in air.stations] == [Layout(16, 32, 600)] * 2


def test_a_station_follows_a_clock_that_drifts_far_past_the_guard(air):
    seen = Counter()
    for _ in range(100):
        # An access point whose slots are one sample too long, by the stations' clocks.
        air.access_point._slot_start += 1
        seen += air.run(1)[0]
    assert set(seen) == {Report(Result.ACK)}


def test_a_slot_without_an_action_is_missed_and_silent(air):
    air.actions[0] = None
    air.run(2)
    assert [set(counts) for counts in air.run(5)] == [
        {Report(Result.MISSED)},
        {Report(Result.IDLE)},
    ]


def test_a_frame_in_a_missed_slot_is_passed_on(air):
    air.actions[1] = None
    air.run(2)
    assert set(air.run(5)[1]) == {Report(Result.MISSED, b"frame")}


def test_an_action_past_the_deadline_is_not_sent(air):
    air.actions[0] = None
    air.run(2)
    station, timeline = air.stations[0], air.ends[1].timeline
    while not 0 < timeline.end - station._data_start(0, station.layout) < 600:
        air.run(0.01)
    station.act(True, b"late")
    assert all(emission.samples is None for emission in station.outbox)


def test_an_access_point_that_fell_behind_counts_the_beacons_that_it_left_out(air):
    drops = DropCounter()
    air.ends[0].hear(air.position, np.zeros(5 * air.layout.pitch, np.complex64))
    air.access_point.advance()
    for _ in range(2):
        air.access_point.count_late_beacons(drops, 0)
    assert 4 <= drops.counts["late_beacon"] <= 5


def test_the_noise_floor_is_measured_so_louder_noise_is_still_idle(air):
    air.actions[0] = (False, None)
    air.noise *= 2.5
    air.run(60)
    assert set(air.run(40)[1]) == {Report(Result.IDLE)}


def test_samples_lost_in_the_stream_are_logged_and_survived(air):
    with capture_logs() as logs:
        air.ends[1].deaf = True
        air.run(2.5)
        air.ends[1].deaf = False
        assert air.run(3)[0][Report(Result.MISSED)] == 1
    assert events(logs) == ["samples lost; resynchronising", "clock found", "beacon found"]
    air.assert_in_step()


@pytest.mark.parametrize("end", [0, 1])
def test_an_overflow_in_the_radio_is_logged_and_survived(air, end):
    front_end = air.ends[end]
    with capture_logs() as logs:
        front_end.deaf, offset = True, front_end.offset
        air.run(1.5)
        front_end.deaf, front_end.offset = False, offset
        air.assert_in_step()
    assert "samples lost in the radio; resynchronising" in events(logs)


def test_samples_that_are_not_numbers_are_logged_and_survived(air):
    with capture_logs() as logs:
        air.sent[air.position + 5] = np.nan
        air.assert_in_step()
    assert "samples are not finite complex64 values; resynchronising" in events(logs)


def test_a_station_falls_silent_without_beacons_and_follows_a_new_access_point(air):
    with capture_logs() as logs:
        air.ends[0].deaf = True
        air.run(2)
        assert set(air.run(MAX_LOST_BEACONS + 2)[0]) == {Report(Result.NO_ACK)}
    assert events(logs) == ["beacon lost; resynchronising"] * 2
    quiet_from = air.position
    assert air.run(5) == [Counter(), Counter()]
    assert not air.sent[quiet_from:].any()
    air.ends[0] = FrontEnd(123_456)
    air.access_point = AccessPoint(air.ends[0].timeline, SETTINGS)
    air.assert_in_step()


def test_a_burst_is_timed_to_the_sample_on_a_clock_that_reads_the_time_of_day():
    timeline = Timeline()
    stamp = [Tag(2, "rx_time", (1_800_000_000, 0.999999)), Tag(2, "rx_rate", 20e6)]
    timeline.feed(Chunk(0, np.zeros(10, np.complex64), stamp))
    assert timeline.end - timeline.start == 8
    burst = np.ones(5, np.complex64)
    body, last = map(unpack, timeline.messages_for(Emission(0, timeline.start + 21, burst)))
    time = (1_800_000_001, pytest.approx(1 / 20e6, abs=1e-12))
    assert (len(body.samples), body.tags) == (4, [Tag(0, "tx_sob", True), Tag(0, "tx_time", time)])
    assert (len(last.samples), last.tags) == (1, [Tag(0, "tx_eob", True)])
    assert timeline.messages_for(Emission(timeline.end + 100)) == []


def test_a_turnaround_that_cannot_work_is_refused():
    with pytest.raises(InputError, match="turnaround is 10 samples; it must be from 384"):
        choose_layout(BridgeSettings(turnaround_ms=0.01), RATE, lockstep=False)
    assert Layout.unpack(b"short") is None
    assert Layout.unpack(bytes(8)) is None
