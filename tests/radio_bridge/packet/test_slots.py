"""Stations and access points on LoRa boards, in virtual time."""

import math
import random
from collections import Counter

import pytest
from structlog.testing import capture_logs

from kiss_base.kiss_framing import Command, encode
from radio_bridge.packet.jitter import FIRST_GUARD_MS
from slot_protocol import Result
from tests.radio_bridge.packet.desk import Desk, every

FULL = 247
REBOOT = encode(Command.SET_HARDWARE, b"\x18")


def share(results, *kinds):
    return sum(result in kinds for result in results) / len(results)


class Network(Desk):
    """Two stations that take turns and leave no slot free."""

    def __init__(self, hidden=(), **settings):
        super().__init__(("ap", "a", "b", "other"), hidden)
        self.a = self.start("a", every(2, 0, FULL))
        self.b = self.start("b", every(2, 1, FULL))
        self.run(1)
        self.ap = self.start("ap", settings=settings, access_point=True)
        self.run(10)

    def delivered_in(self, seconds):
        """The share of the coming slots that is acknowledged to one of the two."""
        since = self.a.slot, self.b.slot
        self.run(seconds)
        pairs = zip((self.a, self.b), since, strict=True)
        return sum(share(host.results(slot), Result.ACK) for host, slot in pairs)


@pytest.fixture
def network():
    return Network()


def test_stations_that_take_turns_fill_the_slots_and_hear_each_others_frames(network):
    assert network.delivered_in(60) > 0.99
    heard = {slot: each.frame for slot, each in network.a.reports.items() if each.frame}
    assert len(heard) > 200
    assert heard == {slot: network.b.plan(slot) for slot in heard}
    assert network.ap.radio.counts[Result.SUCCESS] >= 2 * len(heard) - 10


def test_a_hidden_station_learns_of_a_success_from_the_beacon():
    network = Network(hidden=[["a"], ["b"]])
    assert share(network.a.results(20), Result.SUCCESS) > 0.45
    assert not any(report.frame for report in network.a.reports.values())


def test_two_frames_in_one_slot_are_not_acknowledged_and_a_free_slot_is_idle(network):
    network.b.plan = network.a.plan
    network.run(5)
    since = network.a.slot
    network.run(10)
    assert set(network.a.results(since)) == {Result.NO_ACK, Result.IDLE}


def test_of_two_short_frames_that_are_both_decoded_only_one_is_acknowledged(network):
    network.a.plan = network.b.plan = every(2, 0)
    network.b.clock = lambda now: now + 0.03 * (now % 0.2 < 0.1)  # it is often early
    network.run(60)
    slots = network.a.reports.keys() & network.b.reports.keys()
    acks = Counter(
        sum(host.reports[slot].result is Result.ACK for host in (network.a, network.b))
        for slot in slots
        if slot > 100 and slot % 2 == 0
    )
    assert acks[1] > 10
    assert not acks[2]


def test_the_guard_follows_the_jitter_down_and_up(network):
    network.run(60)
    quiet = network.ap.radio.role.layout.guard_ms
    assert 25 < quiet < FIRST_GUARD_MS + 10
    rng = random.Random(1)
    for _ in range(450):
        network.b.asleep_until = network.now + rng.uniform(0, 0.1)
        network.run(0.1)
    assert network.ap.radio.role.layout.guard_ms > 1.5 * quiet


def test_a_guard_that_is_set_stays_and_one_that_is_too_short_loses_frames():
    network = Network(guard_ms=2)
    assert network.delivered_in(30) < 0.8
    assert network.ap.radio.role.layout.guard_ms == 2


def test_clocks_may_differ_and_drift():
    desk = Desk()
    a = desk.start("a", every(2, 0, FULL), clock=lambda now: 5000 + now * (1 + 80e-6))
    b = desk.start("b", every(2, 1, FULL), clock=lambda now: now * (1 - 80e-6))
    desk.start("ap", access_point=True, clock=lambda now: 2**32 / 1000 - 50 + now)  # it wraps
    desk.run(150)
    assert share(a.results(500), Result.ACK) + share(b.results(500), Result.ACK) > 0.99


def test_a_lost_beacon_makes_two_rounds_missed_and_never_a_collision(network):
    slots = network.ap.radio.role.layout.slots
    network.run(network.ap.radio.role.wake_at - network.now)
    since, network.a.tamper = network.a.slot, lambda data: data.replace(b"\xd8", b"\xd9")
    network.run(0.2)
    network.a.tamper = lambda data: data
    network.run(10)
    results = Counter(network.a.results(since))
    assert results[Result.MISSED] in (slots + slots // 2, slots + (slots + 1) // 2)
    assert not results[Result.NO_ACK]
    frames = [each for slot, each in network.a.reports.items() if slot >= since and slot % 2]
    assert all(each.frame == network.b.plan(each.slot) for each in frames)


@pytest.mark.parametrize("restart", [False, True])
def test_stations_fall_silent_without_beacons_and_come_back_in_step(network, restart):
    round_s = network.ap.radio.role.layout.round_s
    with capture_logs() as logs:
        del network.hosts["ap"]
        network.run(round_s + 0.2)
        sent, since = network.a.sent + network.b.sent, network.a.slot
        network.run(20)
        assert network.a.sent + network.b.sent == sent
        assert set(network.a.results(since)) == {Result.MISSED}
        assert network.a.radio.trouble == "no beacon is heard"
        if restart:
            network.start("ap", access_point=True)
        else:
            network.hosts["ap"] = network.ap
        network.run(5)
    assert [each["event"] for each in logs].count("beacon lost; resynchronising") == 2
    assert network.delivered_in(20) > 0.98
    assert network.a.radio.trouble is None
    assert list(network.a.reports) == list(range(network.a.slot))


def test_stations_take_up_an_access_point_with_other_lanes(network):
    network.start("ap", settings={"beacon_slots": 20}, access_point=True)
    network.run(12)
    assert network.a.lanes == 22
    network.a.reports.clear()
    network.run(10)
    assert share(network.a.results(), Result.ACK) == 0.5


@pytest.mark.parametrize("name", ["a", "ap"])
def test_a_board_that_restarts_is_reported_and_tuned_again(network, name):
    with capture_logs() as logs:
        network.boards.write(name, REBOOT, network.now)
        network.run(10)
    assert not network.hosts[name].faults
    events = [each["event"] for each in logs if each["event"].startswith("modem")]
    assert events == ["modem was reset; setting it up again", "modem ready"]
    assert network.delivered_in(20) > 0.98


@pytest.mark.parametrize("name", ["a", "ap"])
def test_a_board_that_is_unplugged_is_taken_up_again(network, name):
    host = network.hosts[name]
    host.descriptor, written = None, len(host.written)
    network.run(10)
    assert len(host.written) == written
    assert host.radio.trouble == "the modem is not ready"
    host.descriptor, host.openings = 0, 2
    network.run(8)
    assert network.delivered_in(20) > 0.98


def test_garbage_is_reported_and_never_reaches_the_node(network):
    rng = random.Random(1)

    def garble(data):
        return bytes(rng.getrandbits(8) if rng.random() < 0.002 else byte for byte in data)

    network.a.tamper = garble
    network.run(40)
    network.a.tamper = lambda data: rng.randbytes(len(data))
    network.run(10)
    network.a.tamper = lambda data: data
    network.run(8)
    assert network.a.faults["modem_garbage"]
    assert network.a.transceiver.foreign > 10
    frames = [each for each in network.a.reports.values() if each.frame]
    assert all(each.frame == network.b.plan(each.slot) for each in frames)
    assert network.delivered_in(20) > 0.98


def test_other_peoples_packets_and_networks_are_not_heard(network):
    network.a.plan = network.b.plan = lambda slot: None
    network.start("other", every(7, 0), {"network": "theirs"}, with_node=True)
    network.run(5)
    since = network.a.slot
    network.run(30)
    assert network.a.transceiver.foreign > 20
    assert set(network.a.results(since)) <= {Result.IDLE, Result.MISSED}
    assert share(network.a.results(since), Result.IDLE) > 0.5
    assert not network.a.faults


def test_a_second_access_point_is_reported_and_not_followed(network):
    network.a.plan = network.b.plan = lambda slot: None
    network.start("other", settings={"beacon_slots": 30}, access_point=True)
    lanes = network.a.lanes
    network.run(30)
    assert network.a.faults["other_access_point"]
    assert network.ap.faults["other_access_point"]
    assert network.a.lanes == lanes


def test_a_host_that_stalls_misses_its_slots_and_spoils_nobodys(network):
    network.a.asleep_until, since = math.inf, network.a.slot
    network.run(40)
    # It wakes to more beacons than it remembers, and the last is about a slot old.
    network.a.asleep_until = network.ap.radio.role.wake_at + 0.2
    network.run(7)
    assert Result.NO_ACK not in network.a.results(since) + network.b.results(since)
    assert share(network.a.results(since), Result.MISSED) > 0.2
    assert network.delivered_in(10) > 0.98


def test_an_access_point_that_stalls_keeps_its_guard(network):
    network.run(30)
    guard_ms = network.ap.radio.role.layout.guard_ms
    network.ap.asleep_until = network.now + 8
    network.run(12)
    assert network.ap.radio.role.layout.guard_ms < 1.3 * guard_ms
    assert network.delivered_in(10) > 0.98


def test_a_packet_that_the_board_refuses_is_missed_and_not_a_collision():
    desk = Desk()
    a = desk.start("a", every(5, 0))
    desk.start("ap", access_point=True)
    desk.run(5)
    board, since = desk.boards.boards["a"], a.slot + 20
    board._pending = b"for ever"
    desk.run(10)
    assert set(a.results(since)) == {Result.MISSED, Result.IDLE}
    assert a.faults["not_sent"]


def test_the_access_points_own_node_and_a_station_lose_no_frame_when_both_want_every_slot():
    desk = Desk()
    a = desk.start("a", every(1, 0, FULL))
    desk.run(1)
    ap = desk.start("ap", every(1, 0, 200), with_node=True)
    desk.run(60)
    for sender, listener in ((a, ap), (ap, a)):
        slots = range(30, min(a.slot, ap.slot))
        acknowledged = [slot for slot in slots if sender.reports[slot].result is Result.ACK]
        assert 0.42 < len(acknowledged) / len(slots) < 0.58
        whole = sum(listener.reports[slot].frame == sender.plan(slot) for slot in acknowledged)
        assert whole >= 0.99 * len(acknowledged)


def test_padded_packets_take_a_whole_slot_and_give_their_frames_back():
    desk = Desk()
    a = desk.start("a", every(2, 0), fill=True)
    ap = desk.start("ap", with_node=True)
    desk.run(8)
    packets = [data for _, data in a.written if data.startswith(b"\xc0\x00")]
    assert min(map(len, packets)) >= 255 + 3
    assert ap.reports[20].frame == a.plan(20)
