"""The emulator with `channel.feedback_delay`: its session rules, and whole runs."""

import json
from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given, settings

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import EmulatorSettings
from kiss_base.errors import InputError, RefusedError
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import read_scenario, with_values
from kiss_lab.settings.scenario_files import find_scenario
from node_agent import Action, NodeSettings, Policy
from node_agent.lanes.interleaver import Interleaver
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Act, Feedback, Join, Leave, Result, Welcome, decode_from_channel, encode
from tests.compatibility.conftest import old_release, release  # noqa: F401
from tests.compatibility.releases import only, since
from tests.operations import test_properties as properties


def started(ids="ab", delay=2, **emulator):
    records = []
    channel = Channel(
        IdealMedium(delay), EmulatorSettings(**emulator), records.append, nodes=len(ids)
    )
    welcomes = [each for n in ids for each in channel.receive(n, Join(n, 1, lanes=63), 0)]
    assert welcomes == [(n, Welcome(0, channel.slot_us, delay + 1)) for n in ids]
    return channel, records


def act(channel, peer, *slots):
    return [each for slot in slots for each in channel.receive(peer, Act(slot, peer == "a"), 0)]


def test_actions_are_kept_for_as_many_slots_as_there_are_lanes():
    channel, records = started()
    assert not act(channel, "a", 0, 1, 2, 3, 1)
    assert channel.drops.counts == {"early": 1, "repeated": 1}
    assert not act(channel, "b", 2, 1)
    to_a = [message for peer, message in act(channel, "b", 0) if peer == "a"]
    assert to_a == [Feedback(slot, Result.ACK) for slot in range(3)]
    assert len(records) == 3
    assert act(channel, "a", 0) == [("a", to_a[0])]
    again = channel.receive("moved", Join("a", 1, lanes=63), 0)
    assert [message for _, message in again] == [*to_a, Welcome(3, 0, 3)]


def test_a_node_that_leaves_has_all_its_actions_carried_out():
    channel, records = started()
    act(channel, "a", 0, 1)
    channel.receive("a", Leave(), 0)
    assert {peer for peer, _ in act(channel, "b", 0, 1, 2)} == {"b"}
    assert [(each.senders, each.left) for each in records] == [(["a"], [])] * 2 + [([], ["a"])]


def test_in_real_time_an_action_is_due_only_when_its_own_slot_ends():
    channel, records = started("a", slot_ms=1000)
    act(channel, "a", 0, 2)
    results = [message.result for _, message in channel.tick(3.0)]
    assert results == [Result.ACK, Result.MISSED, Result.ACK]
    assert [each.missed for each in records] == [[], ["a"], []]


def test_a_node_that_follows_too_few_lanes_is_told_why():
    channel, _ = started()
    node = Node(Station("c", 1, NodeSettings(policy="p-aloha")), 1, lanes=2)
    ((_, refusal),) = channel.receive("c", node.start(0), 0)
    with pytest.raises(RefusedError, match=r"refused: channel.feedback_delay is 2, .* follows 2"):
        node.receive(decode_from_channel(encode(refusal)), 0)


class Echo(Policy):
    """Its every action hangs on all the results that it has had, in their order."""

    takes_late_feedback = True
    state = 0

    def choose(self, observation, slot):
        return Action.TX if (self.state + self.rng.integers(2)) % 3 == 0 else Action.SENSE

    def learn(self, step):
        self.state = (5 * self.state + step.result + 1) % 101


class WorldInLanes(properties.World):
    """Nodes a and b take late feedback, and c has a node for each lane."""

    def restart_channel(self, _=None):
        self.traces.append([])
        self.channel = Channel(IdealMedium(3), self._settings, self.traces[-1].append, nodes=3)
        self._peers = {name: next(self._serial) for name in properties.IDS}

    def restart_node(self, name):
        self.reconnect(name)
        policy, session = "eb-aloha" if name == "c" else f"{__name__}:Echo", next(self._serial)

        def open_node(lane):
            return Node(Station(name, lane, NodeSettings(policy=policy)), session, lanes=4)

        self.nodes[name] = Interleaver(open_node(0), open_node, None)
        self._up[name].append(self.nodes[name].nodes[0].start(self.now))

    def _send(self, name, messages):
        self._up[name].extend(messages)


fewer = settings(properties.seeded, max_examples=15)


@fewer
@given(properties.scripts())
def test_loss_and_new_connections_leave_no_mark_on_a_lockstep_trace(script):
    (troubled,) = properties.play(WorldInLanes(timeout_s=1000), script).traces
    (calm,) = properties.play(WorldInLanes(timeout_s=1000), [("flow", "a")] * len(script)).traces
    assert len(troubled) >= 40
    assert troubled == calm[: len(troubled)]


@pytest.mark.parametrize("slot_ms", [None, 250])
@fewer
@given(properties.scripts("lose_down", "freeze", "restart_node", "restart_channel"))
def test_all_nodes_come_back_after_any_fault(slot_ms, script):
    world = properties.play(WorldInLanes(timeout_s=2, slot_ms=slot_ms), script)
    assert [(each.present, each.missed) for each in world.traces[-1][-5:]] == [(3, [])] * 5


def run(settings, delay):
    network = Network(
        plan_run(with_values({"seed": 1}, settings | {"channel.feedback_delay": delay}))
    )
    return network, [network.step() for _ in range(network.plan.slots)]


class AfterAck(Policy):
    """Sends once, and then whenever the latest result is an acknowledgement."""

    takes_late_feedback = True
    sends = True

    def choose(self, observation, slot):
        return Action.TX if self.sends else Action.SENSE

    def learn(self, step):
        self.sends = step.result is Result.ACK


@pytest.mark.parametrize("delay", [0, 1, 62])
def test_a_result_can_first_bear_on_the_slot_after_the_delay(delay):
    network, trace = run({"policy": f"{__name__}:AfterAck", "nodes": 1, "slots": 200}, delay)
    assert {b - a for a, b in pairwise(each.slot for each in trace if each.senders)} == {delay + 1}
    assert network.finished


def test_aloha_is_as_without_delay_but_for_the_wait_before_each_retry():
    given = {"policy": "p-aloha", "nodes": 4, "slots": 6000, "mac.max_retries": 1000}
    _, trace = run(given, 4)
    chance = 0.25 * 0.75**3
    delays = [delay for each in trace for delay in each.delays]
    assert len(delays) / 6000 == pytest.approx(4 * chance, abs=0.02)
    assert sum(delays) / len(delays) == pytest.approx(1 + 5 * (1 / chance - 1), rel=0.06)


@pytest.mark.parametrize("policy", ["p-aloha", "robust"])
def test_a_file_of_arrivals_plays_once_and_a_repeated_frame_counts_once(policy, tmp_path):
    file = tmp_path / "arrivals.csv"
    file.write_text("slot,frames\n" + "".join(f"{10 * n},{1 + n % 3}\n" for n in range(30)))
    given = {"policy": policy, "nodes": 2, "slots": 2500, "traffic.file": str(file)}
    given |= {"mac": {"queue": 100, "max_retries": 1000, "empty_transmissions": False}}
    given |= {"channel.ack_loss": 0.4}
    _, trace = run(given, 6)
    assert sum(len(each.senders) == 1 for each in trace) > 150
    assert sum(each.offered for each in trace) == 120
    assert Counter(node for each in trace for node in each.delivered) == {"0": 60, "1": 60}


def test_updates_on_threads_give_the_same_trace():
    pytest.importorskip("node_agent.learner._fused", reason="needs the C extension")
    given = {"preset": "paper", "nodes": 2, "slots": 420, "learner.updates": 1}
    given |= {"learner.update_every": 8, "learner.epsilon": 0.0, "learner.final_epsilon": 0.0}
    alone, trace = run(given, 2)
    network = Network(alone.plan)
    with network.on_threads(2):
        assert network._pool is not None
        assert [network.step() for _ in trace] == trace
    assert network.stations[0].updates == alone.stations[0].updates > 0


def test_the_pettingzoo_environment_refuses_a_delay():
    environment = pytest.importorskip("kiss_lab.pettingzoo_env")
    with pytest.raises(InputError, match=r"drop channel\.feedback_delay"):
        environment.parallel_env({"channel.feedback_delay": 1})


def test_the_satellite_scenario_settles_as_one_network():
    network = Network(plan_run(read_scenario(find_scenario("satellite")) | {"seed": 1}))
    trace = [network.step() for _ in range(5000)]
    assert sum(len(each.delivered) for each in trace[-1000:]) > 800


MIXED = """
slots = 300
seed = 1
channel = { feedback_delay = 5, ack_loss = 0.2 }
[[groups]]
preset = "robust"
nodes = 2
join_every = 43
[[groups]]
preset = "adaptive"
leave = 200
[[groups]]
policy = "eb-aloha"
traffic = { kind = "bursty", load = 0.2 }
"""


@pytest.mark.slow
def test_daemons_give_the_same_trace_and_the_same_checkpoints(kiss, tmp_path):
    (tmp_path / "mixed.toml").write_text(MIXED)
    daemons, together = (
        json.loads(kiss("run", "mixed.toml", "--json", "--out", *mode).stdout)
        for mode in (["apart"], ["together", "--in-process"])
    )
    assert daemons["trace_sha256"] == together["trace_sha256"]
    assert all(node["attempts"] for node in daemons["per_node"][:2])
    apart, joint = (
        {path.relative_to(folder) for path in folder.glob("nodes/**/checkpoint.safetensors")}
        for folder in (tmp_path / "apart", tmp_path / "together")
    )
    assert apart == joint
    assert len(apart) == 2 + 2 * 6


def emulator_and_old_agent(start, socket_dir, old_release):  # noqa: F811
    address = f"ipc://{socket_dir}/channel"
    emulator = start("emulator", "--bind", address, "--slots=50", "--set=channel.feedback_delay=3")
    return emulator, start(
        "agent", "--connect", address, "--id=a", "--policy=eb-aloha", env=old_release
    )


@pytest.mark.slow
@only("0.1.0")
def test_an_agent_without_lanes_is_refused_with_the_cause(start, socket_dir, old_release):  # noqa: F811
    emulator, agent = emulator_and_old_agent(start, socket_dir, old_release)
    assert agent.wait() == 2
    assert "channel.feedback_delay is 3" in emulator.stderr


@pytest.mark.slow
@since("0.2.0")
def test_a_released_agent_with_lanes_runs_to_the_end(start, socket_dir, old_release):  # noqa: F811
    emulator, agent = emulator_and_old_agent(start, socket_dir, old_release)
    assert (agent.wait(), emulator.wait()) == (0, 0)


@pytest.mark.parametrize(("preset", "warnings"), [("adaptive", 1), ("robust", 0)])
def test_a_run_says_when_its_policy_is_slowed_by_the_delay(preset, warnings):
    plan = plan_run({"preset": preset, "channel": {"feedback_delay": 4}})
    assert ["5 copies" in line for line in plan.cautions()] == [True] * warnings
