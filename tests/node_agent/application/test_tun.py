"""The TUN port with a list in the place of its device, and its queue."""

import random
import tracemalloc
from collections import Counter, deque

import dpkt
import pytest

from kiss_base.logs import DropCounter
from node_agent.application.link import Link
from node_agent.application.packet import EVERYONE
from node_agent.application.settings import ApplicationSettings
from node_agent.application.tun.flow_queue import FlowQueue
from node_agent.application.tun.ip import parse_ip
from node_agent.application.tun.neighbours import LIFETIME_S, MAX_ADDRESSES, Neighbours
from node_agent.application.tun.port import ACK_PAUSE_SLOTS, ACK_WAIT_SLOTS, TunPort
from node_agent.application.tun.routes import Route
from tests.node_agent.application.links import Bench, drain


def ipv4(source, destination, body=None):
    body = body or dpkt.udp.UDP(data=b"text")
    protocol = 6 if isinstance(body, dpkt.tcp.TCP) else 17
    ends = {"src": bytes([10, 0, 0, source]), "dst": bytes([10, 0, 0, destination])}
    return bytes(dpkt.ip.IP(**ends, p=protocol, data=body))


def ipv6(source, destination):
    ends = {"src": b"\xfd" + source.to_bytes(15), "dst": b"\xfd" + destination.to_bytes(15)}
    return bytes(dpkt.ip6.IP6(**ends, nxt=59))


class Host:
    name = "test0"

    def __init__(self, node_id):
        self.outgoing, self.received, self.drops = deque(), [], DropCounter()
        self.routes = {}
        port = TunPort(self, ApplicationSettings(frame_bytes=1500), self.drops)
        self.link = Link(node_id, 1500, [port], self.drops)

    def read(self):
        return self.outgoing.popleft() if self.outgoing else None

    def route(self, address):
        return self.routes.get(address[-1], Route(is_wanted=True))

    def write(self, packet):
        self.received.append(packet)
        return True

    def send(self, *packets):
        self.outgoing.extend(packets)
        while self.outgoing:
            self.link.poll()
        return drain(self.link)


@pytest.mark.parametrize("ip", [ipv4, ipv6])
def test_a_packet_goes_to_everyone_only_until_its_address_has_been_heard(ip):
    a, b, c = hosts = [Host(node_id) for node_id in "abc"]
    for sender, packet in (
        (a, ip(1, 2)),
        (b, ip(2, 1)),
        (a, ip(1, 2)),
        (c, ip(3, 2)),
        (c, ip(3, 255)),
    ):
        (frame,) = sender.send(packet)
        for host in hosts:
            if host is not sender:
                host.link.heard(frame)
    assert a.received == [ip(2, 1), ip(3, 255)]
    assert b.received == [ip(1, 2), ip(1, 2), ip(3, 2), ip(3, 255)]
    assert c.received == [ip(1, 2)]


def test_a_flooded_packet_is_kept_from_a_host_that_would_only_send_it_back():
    host = Host("b")
    host.routes = {9: Route(is_wanted=False)}
    host.link.heard(*Bench("a").send(ipv4(1, 9), ipv4(1, 2)))
    assert host.received == [ipv4(1, 2)]
    host.link.heard(*Bench("a").send(ipv4(1, 9), to="b"))  # the sender's route names this host
    assert host.received[-1] == ipv4(1, 9)


def test_a_packet_for_another_subnet_goes_to_its_routes_gateway_alone():
    a, gateway, other = Host("a"), Host("g"), Host("o")
    a.routes = {9: Route(is_wanted=False, gateway=bytes([10, 0, 0, 2]))}
    gateway.routes = {2: Route(is_wanted=True, is_local=True)}
    gateway.link.heard(*a.send(ipv4(1, 9)))
    a.link.heard(*gateway.send())
    (frame,) = a.send(ipv4(1, 9))
    for host in gateway, other:
        host.link.heard(frame)
    assert (gateway.received, other.received) == ([ipv4(1, 9)] * 2, [])


def test_an_address_is_asked_for_now_and_then_and_before_it_expires():
    table = Neighbours()
    assert [table.should_ask(b"host", now) for now in (0, 0.5, 1)] == [True, False, True]
    table.learn(b"host", "a", 1)
    assert [table.should_ask(b"host", now) for now in (3, LIFETIME_S - 5)] == [False, True]


@pytest.mark.parametrize("dscp", [0, 45, 46])
def test_only_expedited_forwarding_is_urgent(dscp):
    packets = (
        dpkt.ip.IP(tos=dscp << 2 | 1),
        dpkt.ip6.IP6(fc=dscp << 2 | 1, src=bytes(16), dst=bytes(16)),
    )
    assert [parse_ip(bytes(packet)).is_urgent for packet in packets] == [dscp == 46] * 2


def test_addresses_move_and_expire_and_their_table_is_bounded():
    table, address, group = Neighbours(), bytes([10, 0, 0, 1]), bytes([224, 0, 0, 1])
    table.learn(address, "a", 0)
    table.learn(address, "b", 1)
    table.learn(group, "b", 1)
    assert (table.owner(address, 2), table.owner(group, 2)) == ("b", EVERYONE)
    assert table.owner(address, 1 + LIFETIME_S) == EVERYONE
    for number in range(MAX_ADDRESSES):
        table.learn(number.to_bytes(4), "c", 2)
    assert table.owner(address, 2) == EVERYONE


def test_acknowledgements_wait_to_share_a_frame_and_nothing_else_waits():
    host, listener = Host("a"), Host("b")
    ack = ipv4(1, 2, dpkt.tcp.TCP(flags=dpkt.tcp.TH_ACK))
    *early, (frame,) = (host.send(ack) for _ in range(ACK_WAIT_SLOTS))
    assert not any(early)
    listener.link.heard(frame)
    assert listener.received == [ack] * ACK_WAIT_SLOTS
    assert [len(host.send(ack)), *(len(host.send()) for _ in range(ACK_PAUSE_SLOTS))] == (
        [0] * (ACK_PAUSE_SLOTS - 1) + [1, 0]
    )
    for flags, data in (dpkt.tcp.TH_ACK, b"x"), (dpkt.tcp.TH_ACK | dpkt.tcp.TH_SYN, b""):
        assert len(host.send(ipv4(1, 2, dpkt.tcp.TCP(flags=flags, data=data)))) == 1


def test_what_cannot_be_carried_is_counted():
    host = Host("a")
    host.send(b"not IP", ipv4(1, 2) + bytes(5000), *[ipv4(1, 2)] * 70)
    assert host.drops.counts == {"not_ip": 1, "too_long": 1, "queue_full": 6}


def test_the_ip_parser_takes_any_bytes():
    rng = random.Random(1)
    for _ in range(5000):
        packet = bytearray(rng.randbytes(rng.randrange(10, 70)))
        packet[0], packet[6], packet[9] = rng.randrange(0x40, 0x70), rng.choice([0, 6]), 6
        shortest = {4: 20, 6: 40}.get(packet[0] >> 4, 999)
        assert (parse_ip(bytes(packet)) is None) == (len(packet) < shortest)


def test_a_ping_passes_a_transfer_and_is_not_the_one_dropped():
    drops = []
    queue = FlowQueue(64, 10, drops.append)
    for _ in range(64):
        queue.put(b"bulk", bytes(1500), 0)
    queue.get(0)
    queue.put(b"ping", b"ping", 0)
    queue.put(b"bulk", bytes(1500), 0)
    assert (queue.get(0), drops) == (b"ping", ["queue_full"])


def test_flows_get_equal_bytes():
    queue = FlowQueue(1000, 10, None)
    for size in [1500, 100] * 500:
        queue.put(b"%d" % size, bytes(size), 0)
    assert Counter(len(queue.get(0)) for _ in range(160)) == {1500: 10, 100: 150}


def test_a_sender_that_backs_off_as_tcp_does_keeps_the_link_busy_and_the_queue_short():
    drops, window, delays, in_flight = [], 10.0, [], deque([0] * 5)
    queue = FlowQueue(1000, 10, drops.append)
    for now in range(20_000):
        while len(queue) + sum(in_flight) < window:
            queue.put(b"tcp", now.to_bytes(1500), now)
        before, packet = len(drops), queue.get(now)
        delays.append(now - int.from_bytes(packet))
        in_flight.append(1)
        window += in_flight.popleft() / window
        window *= 0.7 ** (len(drops) - before)
    assert set(drops) == {"queue_delay"}
    assert max(delays) < 30  # with no drops, it would pass 190


def test_endless_new_flows_do_not_grow_the_queue():
    queue = FlowQueue(64, 10, lambda cause: None)
    tracemalloc.start()
    try:
        for number in range(6000):
            queue.put(number.to_bytes(4), b"x", 0)
            if number > 2000:
                assert queue.get(0) == b"x"
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["", "sixteen-letters-", "a/b", "tun%d", ".."])
def test_a_bad_device_name_is_refused(kiss, endpoint, name):
    done = kiss("agent", "--id=a", f"--connect={endpoint}", f"--tun={name}")
    assert (done.code, "TUN device" in done.stderr or "Linux" in done.stderr) == (2, True)
