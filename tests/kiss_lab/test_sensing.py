"""`mac.sensing`: what each kind of radio tells a node, and what it costs."""

import json
import tomllib

import pytest

from channel_emulator.trace import read_records
from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runs.folder import open_checkpoint
from node_agent import NodeSettings, Result
from node_agent.station import Station
from tests.node_agent.application.links import Bench

IDLE, SUCCESS, COLLISION, ACK, NO_ACK, MISSED = Result
MIXED = """
slots = 400
seed = 2
policy = "pseudo-bayesian"
energy = {transmit = 7, sense = 3, sleep = 0.25}
groups = [{}, {mac.sensing = "frames"}, {mac.sensing = "none", policy = "p-aloha"}]
"""


def station(sensing, p=0, traffic=None):
    settings = NodeSettings(policy="p-aloha", p_aloha={"p": p}, mac={"sensing": sensing})
    return Station("a", 1, settings, traffic)


@pytest.mark.parametrize(
    ("sensing", "told"),
    [
        ("full", [IDLE, SUCCESS, COLLISION, ACK, NO_ACK, MISSED]),
        ("frames", [IDLE, SUCCESS, IDLE, ACK, NO_ACK, MISSED]),
        ("none", [IDLE, IDLE, IDLE, ACK, NO_ACK, MISSED]),
    ],
)
def test_the_policy_and_the_counts_get_what_the_radio_can_tell(sensing, told):
    for result, expected in zip(Result, told, strict=True):
        node = station(sensing, p=int(result in (ACK, NO_ACK)))
        node.act(0)
        node.apply_feedback(result)
        assert node.observer.last_step().result is expected
        assert node.result_counts[expected] == 1


@pytest.mark.parametrize("result", [SUCCESS, MISSED])
@pytest.mark.parametrize(("sensing", "received"), [("frames", [b"hello"]), ("none", [])])
def test_a_sleeping_node_receives_nothing(sensing, received, result):
    bench = Bench("a")
    node = station(sensing, traffic=bench.link)
    node.act(0)
    node.apply_feedback(result, *Bench("b").send(b"hello"))
    assert bench.port.received == received


@pytest.mark.parametrize("preset", ["adaptive", "schedule"])
def test_a_sleeping_learner_acts_as_one_that_misses_every_busy_slot(preset):
    def trace(changes):
        common = {"preset": preset, "nodes": 4, "slots": 300, "seed": 1}
        return simulate(common | changes)["trace_sha256"]

    assert trace({"mac.sensing": "none"}) == trace({"channel.missed_detection": 1}) != trace({})


def test_each_group_has_its_own_radio_as_daemons_too(start, tmp_path):
    (tmp_path / "mixed.toml").write_text(MIXED)
    run = start("run", "mixed.toml", "--out=run", "--json")
    assert run.wait() == 0, run.stderr
    assert "no effect" not in run.stderr
    summary = json.loads(run.stdout)
    assert summary == simulate(tomllib.loads(MIXED))

    counts = [open_checkpoint(tmp_path / "run", node).state["result_counts"] for node in "012"]
    heard = [(each[SUCCESS] > 0, each[COLLISION] > 0) for each in counts]
    assert heard == [(True, True), (True, False), (False, False)]
    half = list(read_records(tmp_path / "run"))[200:]
    for node, silent_cost in zip(summary["per_node"], (3, 3, 0.25), strict=True):
        spent = sum(7 if node["id"] in slot.senders else silent_cost for slot in half)
        assert node["energy_per_frame"] == pytest.approx(spent / node["delivered"])


def test_the_environments_agents_sleep_too():
    pytest.importorskip("pettingzoo", reason="needs the pettingzoo extra")
    from kiss_lab.pettingzoo_env import parallel_env

    env = parallel_env({"nodes": 2, "preset": "paper", "mac.sensing": "none"})
    env.reset(seed=1)
    observations, *_, infos = env.step({"node_0": 0, "node_1": 1})
    assert [info["result"] for info in infos.values()] == ["ack", "idle"]
    assert observations["node_1"][1] == 0


def test_a_sleeping_node_cannot_listen_before_it_talks():
    with pytest.raises(InputError, match="listen_before_talk needs a radio that listens"):
        simulate({"mac.sensing": "None", "mac.listen_before_talk": True})
