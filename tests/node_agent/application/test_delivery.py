"""Confirmed packets and relays, over real MACs and media in simulated time."""

import gc
import random
import tracemalloc
from itertools import pairwise
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiss_base.capture import records
from node_agent import NodeSettings
from node_agent.application import delivery
from node_agent.application.delivery import GAP_PATIENCE_SLOTS, Delivery
from node_agent.application.dissector import Dissector
from node_agent.application.envelopes import DIRECT, WINDOW, Confirmation, Numbered, Relayed
from node_agent.application.header import Header
from node_agent.application.packet import EVERYONE, MAX_PACKET_BYTES, Kind, Packet
from node_agent.application.reassembly import Reassembler
from node_agent.application.seal import Seal
from node_agent.application.segment import Segment
from node_agent.application.streams import MAX_TRIES, Inbox, Outbox
from node_agent.application.tun.priority import PriorityQueue
from node_agent.types import TX
from testbed.simulated_hosts import EF, SimulatedNetwork, datagram, number_of
from tests.node_agent.application.links import Bench, drain

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
WALL = {"hidden": [["a"], ["b"]]}
DEAF = {"frame_loss": 1.0}


def aloha(p=0.3, **mac):
    mac = {"empty_transmissions": False, **mac}
    return NodeSettings(policy="p-aloha", p_aloha={"p": p}, mac=mac)


def introduced(names, channel, node=None, **more):
    """A network in which a and b have met, before the channel began to lose frames."""
    clean = {key: channel[key] for key in channel.keys() & {"hidden", "access_point"}}
    net = SimulatedNetwork(names, clean, node or aloha(), **more)
    a, b = net.hosts["a"], net.hosts["b"]
    for host, other in (a, "b"), (b, "a"):
        host.outgoing.append(datagram(host.name, other, 0))
        net.run(100)
    a.received.clear()
    b.received.clear()
    net.set_channel(channel)
    return net, a, b


def send(net, count, size=84, every=10, settle=600, source="a", to="b"):
    """The numbers that arrive."""
    for number in range(count):
        net.hosts[source].outgoing.append(datagram(source, to, number, size))
        net.run(every)
    net.run(settle)
    arrived, net.hosts[to].received = net.hosts[to].received, []
    return list(map(number_of, arrived))


def sealed(drops):
    clock = iter(range(10**9, 2 * 10**9, 2)).__next__
    seal = Seal(b"key", 1e-3, drops, lambda: 1e9, lambda: clock() / 10)
    assert seal.is_ready()
    return seal


@pytest.mark.parametrize(("size", "frame_bytes"), [(84, 1650), (1500, 1650), (600, 256)])
def test_packets_cross_a_lossy_channel_in_order_and_once(size, frame_bytes):
    net, a, _ = introduced("ab", {"frame_loss": 0.1, "ack_loss": 0.1}, frame_bytes=frame_bytes)
    assert send(net, 60, size, every=25) == list(range(60))
    counts = a.metric("packets_total")
    assert counts["resent"] > 0
    assert 60 <= counts["confirmed"] <= 61


@pytest.mark.parametrize("key", [{}, {"make_seal": sealed}], ids=["clear", "sealed"])
@pytest.mark.parametrize("relays", ["r", "rs"])
def test_hidden_nodes_find_a_relay_and_then_fall_silent(relays, key):
    channel = WALL | {"frame_loss": 0.1, "access_point": "r"}
    net, a, _ = introduced("ab" + relays, channel, relays=relays, **key)
    assert send(net, 40, 1500, every=25) == list(range(40))
    assert a.metric("peers")["relay"] == 1
    before = net.transmissions
    net.run(200)
    assert net.transmissions == before


def test_without_a_relay_packets_are_acknowledged_but_not_confirmed():
    net, a, _ = introduced("ab", WALL)
    assert send(net, 5, settle=50) == []
    assert a.metric("packets_total")["sent"] >= 5
    assert a.metric("packets_total")["confirmed"] == 0


def test_the_very_first_packet_passes_the_relay_and_so_does_the_longest():
    net = SimulatedNetwork("abr", WALL, aloha(), relays="r")
    assert send(net, 2, MAX_PACKET_BYTES, every=100, settle=50) == [0, 1]


def test_a_broadcast_reaches_everyone_once_through_two_relays():
    net = SimulatedNetwork("abcrs", WALL, aloha(0.2), relays="rs")
    net.hosts["a"].outgoing.append(packet := datagram("a", "b", 1)[:16] + b"\xff" * 4)
    net.run(200)
    assert {name: host.received for name, host in net.hosts.items()} == {
        "a": [],
        **{name: [packet] for name in "bcrs"},
    }


def test_a_frame_of_the_socket_is_relayed():
    relay = SimulatedNetwork("r", {}, aloha(), relays="r").hosts["r"].link
    frame = Header(b"socket", 0, "a").pack() + b"hello"
    relay.heard(frame)
    relay.heard(frame)
    listener = Bench("b")
    listener.link._ports = {Kind.APPLICATION: listener.port}
    assert listener.hear(*drain(relay)) == [frame]


def test_nodes_use_the_relay_only_while_they_need_it():
    net, *_ = introduced("abr", {}, relays="r")

    def relayed_of_30():
        before = net.hosts["r"].metric("packets_total")["relayed"]
        assert send(net, 30, every=15) == list(range(30))
        return net.hosts["r"].metric("packets_total")["relayed"] - before

    assert relayed_of_30() == 0
    net.set_channel(WALL)
    assert relayed_of_30() >= 30
    net.set_channel({})
    relayed_of_30()
    assert relayed_of_30() == 0


@pytest.mark.parametrize("gone", "rs")
def test_a_second_relay_takes_over_and_nothing_is_lost(gone):
    net, *_ = introduced("abrs", WALL, relays="rs")
    assert send(net, 5, settle=100) == list(range(5))
    del net.hosts[gone]
    assert send(net, 5, settle=1000) == list(range(5))


def test_a_node_that_has_gone_is_tried_a_bounded_number_of_times_and_blocks_no_other():
    net, a, _ = introduced("abc", {}, aloha(0.5))
    net.set_channel({"hidden": [["a", "c"], ["b"]]})
    a.outgoing.extend(datagram("a", "b", number) for number in range(WINDOW))
    net.run(20)
    a.outgoing.extend(datagram("a", "b", number) for number in range(10))
    assert send(net, 5, to="c", settle=50) == list(range(5))
    net.run(500 * MAX_TRIES)  # the longest timeout before a round trip has been measured
    assert a.drops.counts["unconfirmed"] == WINDOW
    assert a.metric("packets_total")["resent"] < MAX_TRIES + WINDOW
    net.set_channel({})
    assert send(net, 3, every=100, settle=0) == [0, 1, 2]


def test_a_packet_outlasts_the_macs_retry_limit():
    net, a, b = introduced("ab", DEAF, aloha(0.5, max_retries=3))
    a.outgoing.append(datagram("a", "b", 5))
    net.run(30)
    assert a.metric("packets_total")["resent"] > 0
    net.set_channel({})
    net.run(30)
    assert list(map(number_of, b.received)) == [5]


def test_a_node_that_does_not_confirm_gets_each_packet_as_release_0_2_0_sent_it():
    host = SimulatedNetwork("a", {}, aloha()).hosts["a"]
    host.link.heard(*Bench("b").send(datagram("b", "a", 0), to="a"))
    host.outgoing.append(packet := datagram("a", "b", 1))
    host.link.poll()
    frames = [frame for _ in range(500) for frame in drain(host.link)]
    heard = [each for frame in frames for each in Reassembler().feed(frame, 0)]
    assert [each for each in heard if each.kind <= Kind.AX25] == [Packet(Kind.IP, "a", "b", packet)]


def test_a_host_that_only_listens_is_found_and_confirms():
    net = SimulatedNetwork("ab", {}, aloha())
    assert send(net, 10, every=20, settle=50) == list(range(10))
    assert net.hosts["a"].metric("packets_total")["confirmed"] >= 8


def test_a_packet_on_an_idle_channel_goes_in_the_next_slot_and_a_reply_carries_its_confirmation():
    net, a, b = introduced("ab", {}, aloha(0.5))
    for host in a, b:
        host.station.policy.choose = lambda observation, clock: TX
    before = net.transmissions
    for sender, listener in (a, b), (b, a):
        sender.outgoing.append(datagram(sender.name, listener.name, 1, 1500))
        net.run(2)  # the slot in which it came, and one on the air
        assert len(listener.received) == 1
    net.run(100)
    assert net.transmissions - before == 3


def test_full_packets_have_a_frame_each_and_a_capture_shows_them():
    _, a, _ = introduced("ab", {}, frame_bytes=1650)
    packets = [datagram("a", "b", number, 1500) for number in range(30)]
    a.outgoing.extend(packets)
    shown = [Dissector()(frame, 0).packets for frame in drain(a.link)]
    assert shown == [[records.Packet(records.Kind.IP, packet)] for packet in packets]


def test_voice_overtakes_a_transfer():
    net, a, b = introduced("ab", {})
    a.outgoing.extend(datagram("a", "b", 0, 1500, port=port) for port in range(20))
    net.run(5)
    a.outgoing.append(voice := datagram("a", "b", 1, 200, dscp=EF))
    ahead = len(b.received)
    net.run(200)
    assert b.received.index(voice) <= ahead + 1
    assert len(b.received) == 21


def test_urgent_packets_leave_a_quarter_to_the_rest():
    queue = PriorityQueue(1000, 10, None)
    for is_urgent in [True, False] * 500:
        queue.put(b"flow", bytes([is_urgent]) * 500, 0, is_urgent)
    order = [queue.get(0)[0] for _ in range(400)]
    assert order[0] == 1
    assert order.count(0) == pytest.approx(100, abs=3)


@seeded
@given(st.integers().map(random.Random), st.floats(0, 0.6))
def test_a_stream_stays_in_order_whatever_is_lost_repeated_or_delayed(rng, loss):
    """The numbers wrap around on the way."""
    outbox, inbox, air, arrived = Outbox(False), None, [], []
    outbox._next = outbox._serial = 2**16 - 20
    for slot in range(100_000):
        outbox.times_out(slot)
        packet = next((each for each in outbox.packets.values() if each.is_lost), None)
        if packet is None and outbox.has_room and outbox._next < 2**16 + 80:
            packet = outbox.add(Kind.IP, outbox._next.to_bytes(4))
        if packet is not None:
            air.append(Numbered.parse(outbox.transmit(packet, DIRECT).pack()))
            outbox.left(packet, packet.serial, slot, True)
        elif not outbox.packets:
            break
        while air and rng.random() < 0.7:
            place = rng.randrange(min(len(air), 4))
            heard = air[place] if rng.random() < 0.1 else air.pop(place)
            if rng.random() < loss:
                continue
            if isinstance(heard, Confirmation):
                outbox.confirm(heard, slot)
            else:
                inbox = inbox or Inbox(heard)
                arrived += inbox.take(heard, int.from_bytes(heard.payload), slot, True)
                air.append(Confirmation.parse(inbox.confirmation(heard.stream).pack()))
    assert arrived == list(range(2**16 - 20, 2**16 + 80))


def test_packets_behind_a_gap_that_nobody_fills_come_out_in_the_end():
    arrived = []
    listener = Delivery("b", lambda packet: arrived.append(packet.payload), None)
    for number in 1, 2, 0, 2:
        numbered = Numbered(DIRECT, b"once", number, number, number, False, Kind.IP, b"%d" % number)
        listener.hear_numbered(Packet(Kind.NUMBERED, "a", "b", b""), numbered, DIRECT)
        if number == 2:
            for _ in range(GAP_PATIENCE_SLOTS + 1):
                listener.count_slot()
    assert arrived == [b"1", b"2"]


ids = st.sampled_from(["a", "b", "r", "z"])
vias, numbers = ids | st.just(DIRECT), st.integers(0, 3) | st.integers(0, 2**16 - 1)
streams, kinds = st.sampled_from([b"own!", b"else"]), st.integers(0, 10)
contents = st.binary(max_size=30) | st.just(datagram("z", "a", 0))
payloads = st.one_of(
    st.tuples(kinds, contents),
    st.builds(
        Numbered,
        vias,
        streams,
        numbers,
        numbers,
        st.integers(0, 255),
        st.booleans(),
        kinds,
        contents,
    ).map(lambda numbered: (Kind.NUMBERED, numbered.pack())),
    st.builds(
        Confirmation, vias, streams, numbers, numbers, st.booleans(), st.integers(0, 2**64 - 1)
    ).map(lambda confirmation: (Kind.CONFIRMATION, confirmation.pack())),
)
packets = st.recursive(
    st.builds(lambda of, a, b: Packet(of[0], a, b, of[1]), payloads, ids, vias),
    lambda inner: st.builds(
        lambda relay, number, packet: Packet(
            Kind.RELAYED, relay, EVERYONE, Relayed(b"origin", number, packet).pack()
        ),
        ids,
        numbers,
        inner,
    ),
    max_leaves=3,
)


@seeded
@given(st.lists(packets, max_size=12))
def test_any_packets_of_the_links_own_kinds_raise_nothing_and_spoil_no_frame(heard):
    host, dissector = SimulatedNetwork("a", {}, aloha(), relays="a").hosts["a"], Dissector()
    faults = []
    own = Reassembler(lambda cause, now: faults.append(cause))
    with patch("secrets.token_bytes", lambda size: b"own!"):
        for number, packet in enumerate(heard):
            frame = Segment(b"others", number, b"", packet.pack()).pack()
            host.link.heard(frame)
            dissector(frame, 0)
            host.outgoing.append(datagram("a", "z", number))
            host.link.poll()
            for sent in drain(host.link):
                assert {each.sender for each in own.feed(sent, 0)} == {"a"}
    assert faults == []


def test_endless_senders_and_gaps_do_not_grow_memory(monkeypatch):
    for name in "MAX_PEERS", "MAX_INBOXES", "MAX_PACKETS":
        monkeypatch.setattr(delivery, name, 50)
    relay = SimulatedNetwork("r", {}, aloha(), relays="r").hosts["r"].link
    sizes = []
    tracemalloc.start()
    try:
        for number in range(1500):
            gap = Numbered("r", number.to_bytes(4), 5, 5, 5, False, Kind.IP, bytes(900)).pack()
            both = (Packet(Kind.NUMBERED, f"n{number}", to, gap).pack() for to in "rz")
            relay.heard(Segment(b"others", number, b"", b"".join(both)).pack())
            if number % 500 == 499:
                gc.collect()  # or Python's list of up to 2,000 freed tuples would count as growth
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert all(later < 1.1 * earlier for earlier, later in pairwise(sizes))
