"""What `kiss radio` chooses for its simulated air."""

import pytest

from kiss_lab.runners.air import Air
from kiss_lab.settings.resolve import resolve


def layout_of(air, **bridge):
    return air.layout(resolve(air.with_best_slots({"bridge": bridge})).bridge)


@pytest.mark.parametrize("latency_ms", [0, 10, 500])
def test_the_turnaround_leaves_the_hosts_10_ms_beyond_the_latency(latency_ms):
    layout = layout_of(Air(20, True, 1e6, latency_ms))
    assert 10_000 <= layout.turnaround - 1000 * latency_ms < 15_000


def test_a_turnaround_that_is_given_stands():
    assert layout_of(Air(20, True, 1e6, 10), turnaround_ms=3, interleave=False).turnaround == 3000


@pytest.mark.parametrize("sample_rate", [1e5, 1e6])
def test_in_real_time_stations_have_three_seconds_to_catch_up_with_the_air(sample_rate):
    air = Air(20, True, sample_rate, 0)
    layout = layout_of(air)
    assert air.lead_in(layout) * layout.pitch / sample_rate == pytest.approx(3, abs=0.05)
