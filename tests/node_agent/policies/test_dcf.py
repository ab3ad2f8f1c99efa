import numpy as np
import pytest

from kiss_lab import simulate
from node_agent import NodeSettings
from node_agent.station import Station
from node_agent.traffic.sources import Traffic
from slot_protocol import Result

# From the table `bianchiResultsDifs` in ns-3's src/wifi/examples/wifi-bianchi.cc: Mb/s of payload
# for OfdmRate6Mbps. There a frame has 12,000 bits, and is sent until it is acknowledged.
NS_3 = {5: 4.7087, 10: 4.3453, 20: 3.9899, 50: 3.5071}
BUSY_US, IDLE_US = 2166, 9


@pytest.mark.slow
@pytest.mark.parametrize("nodes", NS_3)
def test_saturated_nodes_agree_with_the_model_in_ns_3(nodes):
    wifi = {"policy": "dcf", "mac.max_retries": 65_535, "channel.idle_slot": IDLE_US / BUSY_US}
    summary = simulate(wifi | {"nodes": nodes, "slots": 30_000, "seed": 1})
    assert summary["time_throughput"] == pytest.approx(NS_3[nodes] * BUSY_US / 12_000, abs=0.02)


def idle_slots_before_sending(station, then, busy_between=0):
    idle = 0
    while not station.act(0).transmit:
        for result in [*[Result.SUCCESS, Result.COLLISION] * busy_between, Result.IDLE]:
            assert not station.act(0).transmit
            station.apply_feedback(result)
        idle += 1
    station.apply_feedback(then)
    return idle


def test_the_backoff_stands_still_while_the_channel_is_busy():
    def waits(busy_between):
        station = Station("0", 1, NodeSettings(policy="dcf"))
        return [idle_slots_before_sending(station, Result.ACK, busy_between) for _ in range(200)]

    assert waits(0) == waits(2)
    assert set(waits(0)) == set(range(16))


def test_the_window_doubles_up_to_1024_and_starts_again_after_a_drop():
    station = Station("0", 1, NodeSettings(policy="dcf"))
    waits = [idle_slots_before_sending(station, Result.NO_ACK) for _ in range(9 * 20)]
    longest = np.reshape(waits, (20, 9)).max(axis=0)
    assert [1 << int(wait).bit_length() for wait in longest] == [
        16,
        32,
        64,
        128,
        256,
        512,
        *[1024] * 3,
    ]


class OneFrame(Traffic):
    slot = 0

    def arrivals(self, room):
        self.slot += 1
        return int(self.slot == 18)


@pytest.mark.parametrize(("result", "at_once"), [(Result.IDLE, True), (Result.SUCCESS, False)])
def test_a_frame_backs_off_only_if_it_finds_the_channel_busy(result, at_once):
    sent = []
    for seed in range(10):
        station = Station("0", seed, NodeSettings(policy="dcf"), OneFrame())
        for feedback in [*[Result.IDLE] * 16, result]:
            station.act(0)
            station.apply_feedback(feedback)
        sent.append(station.act(0).transmit)
    assert all(sent) is at_once
