"""Nodes on interleaved slots, with a channel that is a few lines of Python."""

import random
from collections import deque

import pytest

from kiss_base.errors import InputError
from kiss_base.logs import configure_logs
from node_agent.application.port import Outgoing
from node_agent.daemon.stations import Stations
from node_agent.lanes.interleaver import Interleaver
from node_agent.mac.ordering import MAX_STREAMS, PATIENCE_SLOTS, WINDOW, Numbered, Resequencer
from node_agent.node import Node
from node_agent.settings import NodeSettings
from slot_protocol import Feedback, Join, Reason, Refused, Result, Welcome
from slot_protocol.messages import LANE_HEADER_BYTES
from tests.node_agent.application.links import Bench


@pytest.fixture(autouse=True)
def _logs():
    configure_logs("error")


def aloha(p, **mac):
    mac = {"empty_transmissions": False, **mac}
    return NodeSettings.model_validate({"policy": "p-aloha", "p_aloha": {"p": p}, "mac": mac})


class Agent:
    def __init__(self, name, settings, bench=None, folder=None):
        self.bench, link = bench, bench and bench.link
        self.stations = Stations(name, 1, settings, link, folder, 1e6)
        first = Node(self.stations.first, 1)
        self.lanes = Interleaver(first, lambda lane: Node(self.stations.open_lane(lane), 1), link)
        self.acts = deque()

    def tell(self, message):
        self.acts.extend(self.lanes.receive(message, 0))

    def queue(self, payloads):
        self.bench.port.waiting.extend(Outgoing(payload, ticket=payload) for payload in payloads)


class Channel:
    """`loss` is the chance, each, that an action is missed and that an acknowledgement is lost."""

    def __init__(self, agents, lanes, loss=0.0):
        self.agents, self.slot, self.loss = agents, 0, loss
        self.rng = random.Random(0)
        self.sent = []
        self.welcome(lanes)

    def welcome(self, lanes):
        for agent in self.agents:
            agent.tell(Refused(Reason.NOT_JOINED))
            agent.acts.clear()
            agent.tell(Welcome(self.slot, 0, lanes))

    def run(self, slots):
        for _ in range(slots):
            acts = {agent: agent.acts.popleft() for agent in self.agents}
            assert {act.slot for act in acts.values()} == {self.slot}
            present = [agent for agent in acts if self.rng.random() >= self.loss]
            frames = [acts[agent].frame for agent in present if acts[agent].transmit]
            self.sent.append(frames)
            for agent, act in acts.items():
                agent.tell(Feedback(self.slot, *self._outcome(agent in present, act, frames)))
            self.slot += 1

    def _outcome(self, present, act, frames):
        if not present:
            return Result.MISSED, None
        if act.transmit:
            heard = len(frames) == 1 and self.rng.random() >= self.loss
            return Result.ACK if heard else Result.NO_ACK, None
        if len(frames) == 1:
            return Result.SUCCESS, frames[0]
        return Result.COLLISION if frames else Result.IDLE, None


def packets(count, seed=0):
    rng = random.Random(seed)
    return [b"%d " % n + rng.randbytes(rng.choice([10, 200, 1400])) for n in range(count)]


def test_a_lane_learns_exactly_as_on_a_channel_of_its_own():
    learner = {"network": {"history": 2}, "learner": {"updates": 1, "update_every": 50}}
    settings = NodeSettings.model_validate(learner)

    def senders(lanes):
        channel = Channel([Agent(name, settings) for name in "abc"], lanes)
        channel.run(200 * lanes)
        assert all(station.updates for station in channel.agents[0].stations.all)
        return [list(map(len, channel.sent[lane::lanes])) for lane in range(lanes)]

    (alone,), (first, second, third) = senders(1), senders(3)
    assert first == alone
    assert first != second != third


@pytest.mark.parametrize("lanes", [3, 15])
def test_packets_arrive_once_and_in_order_among_collisions(lanes):
    agents = [Agent(name, aloha(0.35, max_retries=100), Bench(name)) for name in "abc"]
    sent = {agent: packets(40, seed) for seed, agent in enumerate(agents[:2])}
    for agent, payloads in sent.items():
        agent.queue(payloads)
    channel = Channel(agents, lanes)
    channel.run(1200)
    a, b, c = agents
    assert sum(len(frames) > 1 for frames in channel.sent) > 20
    assert (b.bench.port.received, a.bench.port.received) == (sent[a], sent[b])
    assert [each for each in c.bench.port.received if each in sent[a]] == sent[a]
    assert a.bench.port.fates == [(payload, True) for payload in sent[a]]
    assert max(len(frame) for frames in channel.sent for frame in frames) == 256 + LANE_HEADER_BYTES


def test_a_lone_sender_fills_every_lane_and_one_packet_takes_one_slot():
    a, b = (Agent(name, aloha(1), Bench(name)) for name in "ab")
    channel = Channel([a, b], 7)
    a.queue([b"ping"])
    channel.run(30)
    assert sum(map(len, channel.sent)) == 1
    a.queue([bytes(1400)] * 40)
    channel.run(110)
    assert all(channel.sent[-100:])


def test_a_packet_is_told_its_fate_once_when_frames_are_given_up():
    agents = [Agent(name, aloha(0.5, max_retries=1), Bench(name)) for name in "abc"]
    for seed, agent in enumerate(agents[:2]):
        agent.queue(packets(60, seed))
    Channel(agents, 5).run(900 + PATIENCE_SLOTS)
    fates = agents[0].bench.port.fates
    assert [ticket for ticket, _ in fates] == packets(60)
    delivered = [ticket for ticket, acknowledged in fates if acknowledged]
    assert 10 < len(delivered) < 50
    assert agents[1].bench.port.received == delivered


def test_frames_can_be_kept_past_the_retry_limit():
    keeping = aloha(0.5, max_retries=1, drop_at_retry_limit=False)
    a, b = agents = [Agent(name, keeping, Bench(name)) for name in "ab"]
    for agent in agents:
        agent.queue(packets(20))
    Channel(agents, 5).run(400)
    assert a.bench.port.received == b.bench.port.received == packets(20)


def test_missed_slots_and_lost_acknowledgements_neither_repeat_nor_reorder_packets():
    a, b = (Agent(name, aloha(0.8, max_retries=100), Bench(name)) for name in "ab")
    a.queue(packets(100))
    Channel([a, b], 7, loss=0.05).run(600 + PATIENCE_SLOTS)
    assert a.bench.port.fates == [(payload, True) for payload in packets(100)]
    remaining = iter(packets(100))
    assert len(b.bench.port.received) > 70
    assert all(payload in remaining for payload in b.bench.port.received)


def test_a_transfer_goes_on_while_the_channel_changes_its_lanes():
    a, b = (Agent(name, aloha(0.7), Bench(name)) for name in "ab")
    a.queue(packets(80))
    channel = Channel([a, b], 1)
    for lanes in (5, 3, 1):
        channel.run(30)
        channel.welcome(lanes)
    channel.run(500 + PATIENCE_SLOTS)
    assert a.bench.port.fates == [(payload, True) for payload in packets(80)]
    assert b.bench.port.received[-40:] == packets(80)[-40:]
    assert all(len(frame) <= 256 for frames in channel.sent[90:] for frame in frames)


@pytest.mark.parametrize("lanes_after", [1, 3])
def test_every_lane_is_saved_and_frames_in_flight_go_out_after_a_restart(tmp_path, lanes_after):
    before, listener = Agent("a", aloha(1), Bench("a"), tmp_path), Agent("b", aloha(1), Bench("b"))
    before.queue([bytes([n]) * 230 for n in range(8)])
    Channel([before, listener], 3).run(6)
    before.stations.save_now()
    assert sorted(path.name for path in tmp_path.glob("lane-*")) == ["lane-1", "lane-2"]
    heard = len(listener.bench.port.received)

    after = Agent("a", aloha(1), Bench("a"), tmp_path)
    after.queue([b"new"])
    channel = Channel([after, listener], lanes_after)
    assert [sum(each.result_counts) for each in after.stations.all] == [2] * lanes_after
    channel.run(20)
    assert len(listener.bench.port.received) > heard + 2
    assert listener.bench.port.received[-1] == b"new"


def test_only_one_join_is_sent_and_only_while_no_lane_has_a_place():
    agent = Agent("a", aloha(1))
    agent.tell(Welcome(7, 0, 3))
    assert [act.slot for act in agent.acts] == [7, 8, 9]
    assert [act.slot for act in agent.lanes.tick(5)] == [7, 8, 9]
    assert agent.lanes.receive(Refused(Reason.NOT_JOINED), 5) == [Join("a", 1)]
    assert agent.lanes.tick(10) == [Join("a", 1)]


def test_frames_that_leave_no_room_for_the_header_are_refused():
    with pytest.raises(InputError, match="can be at most 2040"):
        Agent("a", aloha(1), Bench("a", 2041)).tell(Welcome(0, 0, 3))


def numbered(number, behind, stream=b"aaaa"):
    return Numbered(stream, number, behind, b"%d" % number).pack()


def test_a_gap_is_waited_for_until_it_is_filled_or_the_sender_has_moved_on():
    feed, top = Resequencer().feed, 2**16
    assert feed(numbered(top, 1), 0) == []
    assert feed(numbered(top - 1, 0), 1) == [b"65535", b"65536"]
    assert feed(numbered(top + 2, 1), 2) == []
    assert feed(numbered(top + 4, 2), 3) == [b"65538"]
    assert feed(None, 3 + PATIENCE_SLOTS) == []
    assert feed(None, 4 + PATIENCE_SLOTS) == [b"65540"]


def test_any_bytes_are_safe_and_what_is_held_is_bounded():
    rng, resequencer, held = random.Random(0), Resequencer(), 0
    for _ in range(5000):
        frame = b"\xb4" + rng.randbytes(6) + bytes([rng.randrange(80)]) + b"x"
        held += 1 - len(resequencer.feed(frame[: rng.choice([3, 8, 9])], 0))
    assert 0 < held <= MAX_STREAMS
    one, held = Resequencer(), 0
    for number in range(0, 5000, 2):
        held += 1 - len(one.feed(numbered(number, WINDOW - 1), 0))
    assert 0 < held <= WINDOW


def test_counters_start_from_zero_after_a_crash_and_never_fall(tmp_path):
    before = Agent("a", aloha(1), folder=tmp_path)
    channel = Channel([before], 3)
    channel.run(30)
    before.stations.save_now()
    channel.run(30)
    assert before.stations.counters()["ack"] == 60

    after = Agent("a", aloha(1), folder=tmp_path)
    assert not any(after.stations.counters().values())
    Channel([after], 3).run(6)
    assert (after.stations.counters()["ack"], after.stations.result_counts[Result.ACK]) == (6, 36)
