"""A copy or a pickle of the environment goes on exactly as the original."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from node_agent.settings.plugins import POLICIES
from node_agent.settings.presets import PRESETS

parallel_env = pytest.importorskip("kiss_lab.pettingzoo_env").parallel_env

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/compatibility/0.1.0"
TRAFFIC = [
    *({"kind": kind} for kind in ("saturated", "low", "medium", "bursty")),
    {"file": "arrivals.csv", "period": 7},
]
CHANNEL = {"ack_loss": 0.2, "geometry": {"radius_m": 120, "fading": "rayleigh"}}
OWN_POLICY = """
from node_agent import Action, Policy

class Counting(Policy):
    count = 0  # which it does not save

    def choose(self, observation, slot):
        self.count += 1
        return Action.TX if self.count % 7 == 0 or self.rng.random() < 0.1 else Action.SENSE
"""


def play(env, slots):
    rng, seen = np.random.default_rng(1), []
    for _ in range(slots):
        if not env.agents:
            env.reset()
        # Rare attempts, so that waits reach the noisy part of the paper's reward.
        observations, *rest = env.step({agent: int(rng.random() > 0.04) for agent in env.agents})
        seen.append(
            ({agent: row.tolist() for agent, row in observations.items()}, rest, env.record)
        )
    return seen


def check_copies(settings):
    env = parallel_env({"slots": 400, "seed": 1} | settings)
    env.reset()
    play(env, 60)
    first, second = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    # The copy goes first, so that whatever it shares with the original shows.
    expected = play(first, 400)
    assert play(env, 400) == expected
    assert play(second, 400) == expected


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("traffic", TRAFFIC, ids=lambda traffic: traffic.get("kind", "file"))
def test_under_each_preset_and_traffic(preset, traffic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("arrivals.csv").write_text("slot,node\n1,0\n4,1\n")
    check_copies({"nodes": 2, "preset": preset, "traffic": traffic})


@pytest.mark.parametrize("policy", [*POLICIES.built_in, "policy.onnx", "table.json"])
def test_beside_each_policy_on_a_rough_channel(policy):
    policy = policy if policy in POLICIES.built_in else str(RELEASED / policy)
    groups = [{"nodes": 2, "join_every": 80}, {"nodes": 2, "policy": policy}]
    check_copies({"groups": groups, "channel": CHANNEL})


def test_a_pickle_with_a_users_policy_goes_on_in_another_process(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_POLICY)
    groups = [{"nodes": 3}, {"nodes": 2, "policy": f"{tmp_path}/mine.py:Counting"}]
    env = parallel_env({"groups": groups, "channel": CHANNEL})
    env.reset(seed=1)
    play(env, 10)
    code = (
        "import pickle, sys; from tests.kiss_lab.test_pettingzoo_copies import play; "
        "pickle.dump(play(pickle.load(sys.stdin.buffer), 100), sys.stdout.buffer)"
    )
    given = pickle.dumps(env)
    printed = subprocess.check_output([sys.executable, "-c", code], input=given, cwd=ROOT)
    assert pickle.loads(printed) == play(env, 100)


def test_only_the_original_writes_the_run_folder(tmp_path):
    env = parallel_env({"nodes": 2, "slots": 50})
    env.reset(seed=1, options={"out": tmp_path})
    play(env, 20)
    expected = play(copy.deepcopy(env), 30)
    assert not (tmp_path / "summary.json").exists()
    assert play(env, 30) == expected
    assert json.loads((tmp_path / "summary.json").read_text())["slots"] == 50
