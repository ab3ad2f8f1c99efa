"""Channel and nodes together, over links that lose, delay and repeat, through restarts."""

from collections import deque
from itertools import count

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import EmulatorSettings
from node_agent.node import Node
from node_agent.settings import NodeSettings
from node_agent.station import Station
from slot_protocol import Result

IDS = "abc"
NODE = NodeSettings.model_validate({"policy": "p-aloha", "p_aloha": {"p": 0.4}})
STEP_S = 0.25

# Shrinking a failure takes minutes: add Phase.shrink to study one.
seeded = settings(derandomize=True, deadline=None, max_examples=120, phases=[Phase.generate])


class Witnessed(Station):
    """Notes which slot of which channel each result is taken to be about."""

    def __init__(self, node_id):
        super().__init__(node_id, 1, NODE)
        self.lived, self.about = [], None

    def apply_feedback(self, result, frame=None):
        self.lived.append((self.about, result))
        super().apply_feedback(result, frame)


class World:
    """Like a connection, each link keeps its order. A message carries where it came from."""

    def __init__(self, **emulator):
        self.now = 0.0
        self.traces = []
        self._settings = EmulatorSettings(**emulator)
        self._serial = count()
        self.stations = {name: Witnessed(name) for name in IDS}
        self.nodes, self._peers, self._up, self._down = {}, {}, {}, {}
        for name in IDS:
            self.restart_node(name)
        self.restart_channel()

    def restart_channel(self, _=None):
        self.traces.append([])
        self.channel = Channel(
            IdealMedium(), self._settings, self.traces[-1].append, nodes=len(IDS)
        )
        self._peers = {name: next(self._serial) for name in IDS}

    def restart_node(self, name):
        self.reconnect(name)
        self.nodes[name] = Node(self.stations[name], next(self._serial))
        self._up[name].append(self.nodes[name].start(self.now))

    def reconnect(self, name):
        self._peers[name], self._up[name], self._down[name] = next(self._serial), deque(), deque()

    def deliver_up(self, name):
        if self._up[name]:
            message = self._up[name].popleft()
            self._route(self.channel.receive(self._peers[name], message, self.now))

    def deliver_down(self, name):
        if self._down[name]:
            epoch, message = self._down[name].popleft()
            self.stations[name].about = epoch, getattr(message, "slot", None)
            self._send(name, self.nodes[name].receive(message, self.now, bool(self._down[name])))

    def lose_up(self, name):
        if self._up[name]:
            self._up[name].popleft()

    def lose_down(self, name):
        if self._down[name]:
            self._down[name].popleft()

    def lose_all_down(self, name):
        self._down[name].clear()

    def repeat(self, name):
        for link in filter(None, (self._up[name], self._down[name])):
            link.appendleft(link[0])

    def wait(self, _=None):
        self.now += STEP_S
        self._route(self.channel.tick(self.now))
        for name, node in self.nodes.items():
            self._send(name, node.tick(self.now))

    def freeze(self, frozen):
        for _ in range(12):
            self.flow(names=IDS.replace(frozen, ""))

    def flow(self, _=None, names=IDS):
        """One step of time in which these nodes' links work."""
        for name in names:
            for _ in range(len(self._down[name])):
                self.deliver_down(name)
            for _ in range(len(self._up[name])):
                self.deliver_up(name)
        self.wait()

    def _send(self, name, message):
        if message is not None:
            self._up[name].append(message)

    def _route(self, replies):
        names = {peer: name for name, peer in self._peers.items()}
        for peer, message in replies:
            if peer in names:
                self._down[names[peer]].append((len(self.traces) - 1, message))


def scripts(*faults):
    usual = ("flow", "flow", "flow", "deliver_up", "deliver_down", "wait")
    loss = ("lose_up", "lose_all_down", "repeat", "reconnect")
    step = st.tuples(st.sampled_from(usual + loss + faults), st.sampled_from(IDS))
    return st.lists(step, min_size=20, max_size=80)


def play(world, script):
    for action, name in script:
        getattr(world, action)(name)
    for _ in range(40):
        world.flow()
    return world


def truth(record, name):
    if name in record.senders:
        return Result.ACK if len(record.senders) == 1 else Result.NO_ACK
    return Result.MISSED if name in record.missed else Result(record.outcome)


# No "lose_down": a rejoin's feedback and its welcome are sent together, and a connection cannot
# lose the first and bring the second.
@seeded
@given(scripts())
def test_loss_and_delay_leave_no_mark_on_a_lockstep_trace(script):
    (troubled,) = play(World(timeout_s=1000), script).traces
    (calm,) = play(World(timeout_s=1000), [("flow", "a")] * len(script)).traces
    assert len(troubled) >= 10
    assert troubled == calm[: len(troubled)]


@seeded
@given(
    scripts("lose_down", "freeze", "restart_node", "restart_channel"), st.sampled_from([None, 250])
)
def test_nodes_learn_only_the_truth_and_all_come_back(script, slot_ms):
    world = play(World(timeout_s=2, slot_ms=slot_ms), script)

    for trace in world.traces:
        present = set()
        for slot, record in enumerate(trace):
            present = present.union(record.joined).difference(record.left)
            assert (record.slot, record.present) == (slot, len(present))
            assert present >= {*record.senders, *record.missed}
            assert not set(record.senders) & set(record.missed)
    for name, station in world.stations.items():
        known = [(about, result) for about, result in station.lived if result != Result.MISSED]
        assert [about for about, _ in known] == sorted({about for about, _ in known})
        for (epoch, slot), result in known:
            assert result == truth(world.traces[epoch][slot], name)
    last = world.traces[-1][-5:]
    assert [(record.present, record.missed) for record in last] == [(len(IDS), [])] * 5
