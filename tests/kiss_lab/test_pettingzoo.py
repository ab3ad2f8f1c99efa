import importlib
import json
import pickle
import sys

import numpy as np
import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from node_agent.policies.aloha import EbAloha
from node_agent.types import Action

zoo_test = pytest.importorskip("pettingzoo.test", reason="needs the pettingzoo extra")
module = importlib.import_module("kiss_lab.pettingzoo_env")
parallel_env, PaddedEnv = module.parallel_env, module.PaddedEnv

ROUGH = {
    "traffic": {"kind": "bursty", "load": 1.0},
    "channel": {"ack_loss": 0.2, "geometry": {"radius_m": 120, "fading": "rayleigh"}},
}
COMING_AND_GOING = [
    {"nodes": 2, "join": 5, "leave": 20, "leave_every": 5},
    {"nodes": 2, "join": 40, "join_every": 10},
    {"nodes": 2, "policy": "eb-aloha"},
]
CASES = [
    {"nodes": 4, "preset": "paper"},
    {"nodes": 4, **ROUGH},
    {"groups": COMING_AND_GOING},
    {"nodes": 4, "preset": "schedule"},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("wrap", [lambda env: env, PaddedEnv], ids=["plain", "padded"])
def test_pettingzoo_accepts_it(case, wrap):
    zoo_test.parallel_api_test(wrap(parallel_env({"slots": 200, **case})), num_cycles=300)
    zoo_test.parallel_seed_test(lambda: wrap(parallel_env({"slots": 200, **case})))


@pytest.mark.parametrize("case", CASES)
def test_observations_and_state_stay_in_their_spaces(case):
    env = parallel_env({"slots": 300, **case})
    env.reset(seed=1)
    while env.agents:
        # One agent never sends, and so counts idle slots; the others run out of retries.
        observations, *_ = env.step({agent: int(agent == "node_3") for agent in env.agents})
        assert all(env.observation_space(a).contains(seen) for a, seen in observations.items())
        assert env.state_space.contains(env.state())


def test_the_actions_of_a_run_give_its_observations_rewards_and_trace(tmp_path):
    scenario = {"nodes": 4, "slots": 400, "seed": 3, **ROUGH}
    network = Network(plan_run(scenario | {"policy": "eb-aloha"}))
    steps = {}
    for station in network.stations:

        def learn(step, station=station, own=station.policy.learn):
            steps[f"node_{station.node_id}"] = step
            own(step)

        station.policy.learn = learn

    env = parallel_env(scenario)
    env.reset(options={"out": tmp_path / "run"})
    while not network.finished:
        record = network.step()
        observations, rewards, _, truncated, _ = env.step({a: s.action for a, s in steps.items()})
        assert env.record == record
        for agent, step in steps.items():
            assert rewards[agent] == step.reward
            assert list(observations[agent]) == pytest.approx(list(step.observation))
    assert all(truncated.values())
    kept = json.loads((tmp_path / "run/summary.json").read_text())
    assert kept["trace_sha256"] == simulate(scenario | {"policy": "eb-aloha"})["trace_sha256"]
    assert kept["throughput"] > 0


def test_a_leaver_is_terminated_and_the_next_agent_takes_over():
    env = parallel_env({"slots": 100, "groups": COMING_AND_GOING}, render_mode="ansi")
    env.reset(seed=1)
    assert env.possible_agents == ["node_0", "node_1", "node_2", "node_3"]
    for _ in range(20):
        _, _, terminated, truncated, _ = env.step(dict.fromkeys(env.agents, Action.SENSE))
    assert (terminated, any(truncated.values())) == ({"node_1": True, "node_2": False}, False)
    assert env.render().startswith("    39 ....")


def test_padding_fills_in_the_absent_and_changes_nothing_for_the_present():
    settings = {"slots": 100, "groups": COMING_AND_GOING}
    plain, padded = parallel_env(settings), PaddedEnv(parallel_env(settings))
    plain.reset(seed=1)
    _, infos = padded.reset(seed=1)
    assert infos["node_0"] == {"present": True, "delivered": False}
    assert infos["node_3"] == {"present": False, "delivered": False}
    rng, deliveries = np.random.default_rng(1), 0
    while plain.agents:
        assert padded.agents == plain.possible_agents
        actions = {agent: int(rng.random() > 0.3) for agent in padded.agents}
        seen, earned, left, _, _ = plain.step(actions)
        observations, rewards, terminated, truncated, infos = padded.step(actions)
        assert padded.unwrapped.record == plain.record
        assert rewards == dict.fromkeys(actions, 0.0) | earned
        assert not any(terminated.values())
        assert truncated == dict.fromkeys(actions, not plain.agents)
        for agent in actions:
            present = agent in seen and not left[agent]
            delivered = agent.removeprefix("node_") in plain.record.delivered
            assert infos[agent] == {"present": present, "delivered": delivered}
            assert list(observations[agent]) == (list(seen[agent]) if present else [0] * 5)
            deliveries += delivered
        assert list(padded.state()) == list(np.concatenate(list(observations.values())))
    assert deliveries > 0
    assert padded.agents == []
    assert padded.state().any()
    assert not plain.state().any()


def test_a_padded_episode_is_terminated_when_its_last_agent_leaves():
    groups = [{"nodes": 2, "leave": 3, "leave_every": 2}, {"policy": "eb-aloha"}]
    env = PaddedEnv(parallel_env({"slots": 20, "groups": groups}))
    with pytest.raises(InputError, match="reset"):
        env.state()
    env.reset(seed=1)
    env = pickle.loads(pickle.dumps(env))
    ends = [env.step(dict.fromkeys(env.agents, Action.SENSE))[2:4] for _ in range(5)]
    nobody, both = (dict.fromkeys(env.possible_agents, flag) for flag in (False, True))
    assert ends == [(nobody, nobody)] * 4 + [(both, nobody)]
    assert env.agents == []


def test_episodes_differ_and_follow_from_the_first_seed():
    def episodes():
        env = parallel_env({"nodes": 3, "slots": 50, "traffic": {"kind": "low", "load": 2}})
        for seed in (7, None, None):
            env.reset(seed)
            yield [env.step(dict.fromkeys(env.agents, 0)) and env.record for _ in range(50)]

    first, second, third = episodes()
    assert first != second != third
    assert list(episodes()) == [first, second, third]


def test_it_takes_what_python_programs_pass(tmp_path):
    scenario = tmp_path / "mine.toml"
    scenario.write_text("nodes = 3\n")
    assert len(parallel_env(scenario).possible_agents) == 3
    assert len(parallel_env("steady-state", render_mode="ansi").possible_agents) > 3
    (tmp_path / "arrivals.csv").write_text("slot,node\n0,1\n")
    groups = ({"nodes": np.int64(2)}, {"policy": EbAloha})
    env = parallel_env({"groups": groups, "traffic.file": tmp_path / "arrivals.csv"})
    observations, _ = env.reset(seed=np.int64(1))
    assert {agent: row[0] for agent, row in observations.items()} == {"node_0": 0, "node_1": 1}


def test_what_has_no_effect_is_named_once(capsys):
    env = parallel_env({"nodes": 2, "learner.gamma": 0.3})
    env.reset(options={"output": "run"})
    env.reset()
    logged = capsys.readouterr().err
    assert logged.count("no effect") == 2
    assert "learner.gamma has no effect" in logged
    assert "'output' has no effect" in logged


def test_wrong_calls_say_what_is_wrong():
    env = parallel_env({"nodes": 2})
    with pytest.raises(InputError, match="reset"):
        env.step({})
    env.reset(seed=1)
    with pytest.raises(InputError, match="no action was given for node_1"):
        env.step({"node_0": 0})
    with pytest.raises(InputError, match="not 2"):
        env.step({"node_0": 0, "node_1": 2})
    with pytest.raises(InputError, match="no agent"):
        parallel_env({"policy": "p-aloha"})


def test_without_the_extra_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    monkeypatch.delitem(sys.modules, "kiss_lab.pettingzoo_env")
    with pytest.raises(ModuleNotFoundError, match=r"pip install '\.\[pettingzoo\]'"):
        importlib.import_module("kiss_lab.pettingzoo_env")
