import importlib.util
import subprocess
import sys

import numpy as np
import pytest

from kiss_base.errors import InputError, RunError
from node_agent.learner import LITE
from node_agent.policies.base import PolicyContext
from node_agent.policies.kiss import KissPolicy
from node_agent.settings import NodeSettings
from node_agent.types import Action, Observation, Step
from slot_protocol import Result

needs_fused = pytest.mark.skipif(
    importlib.util.find_spec("node_agent.learner._fused") is None, reason="not built"
)
ENGINES = [pytest.param("fused", marks=needs_fused), "torch"]
QUIET = Observation(1, 0, 0, 0, Action.SENSE)


def make(engine="auto", seed=0, network=(), **learner):
    settings = NodeSettings(
        engine=engine,
        network=LITE["network"] | dict(network),
        learner=LITE["learner"] | {"replay_size": 50, "epsilon_decay": 0.97} | learner,
    )
    return KissPolicy(PolicyContext(settings, np.random.default_rng(seed)))


def play(policy, slots):
    """Every third slot pays for TX, and the observation before it says so."""
    rewards = []
    for slot in slots:
        action = policy.choose(QUIET, None)
        rewards.append(float((action == Action.TX) == (slot % 3 == 0)))
        seen = Observation(1, slot % 3 - 1, 0, 0, action)
        policy.learn(Step(action, Result.IDLE, rewards[-1], seen))
        policy.train(policy.owed_updates)
        policy.owed_updates = 0
    return rewards


@pytest.mark.parametrize("engine", ENGINES)
def test_it_learns_to_act_on_its_history(engine):
    policy = make(engine, network={"history": 1}, update_every=1, gamma=0.5, learning_rate=5e-3)
    assert np.mean(play(policy, range(300))[-60:]) > 0.9


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("stop", [0, 10, 75])
def test_restoring_equals_never_having_stopped(engine, stop):
    policy, restored = make(engine), make(engine, seed=1)
    play(policy, range(stop))
    saved, stream = policy.save(), policy.rng.bit_generator.state
    rewards = play(policy, range(stop, 110))
    restored.restore(saved)
    restored.rng.bit_generator.state = stream
    assert play(restored, range(stop, 110)) == rewards
    np.testing.assert_equal(restored.save(), policy.save())
    assert policy.save()["updates"] == 20


@needs_fused
@pytest.mark.parametrize(("first", "second"), [("fused", "torch"), ("torch", "fused")])
def test_either_engine_takes_over_from_the_other(first, second):
    policy, other = make(first), make(second, seed=1)
    play(policy, range(60))
    other.restore(policy.save())
    np.testing.assert_equal(other.save(), policy.save())
    play(other, range(60, 64))
    assert 0 < np.abs(other.save()["mean"] - policy.save()["mean"]).max() < 0.01


def test_updates_are_owed_on_schedule_and_not_for_missed_slots():
    policy = make(updates=3)
    for _ in range(40):
        policy.learn(Step(Action.SENSE, Result.MISSED, 0, QUIET))
    assert (policy.owed_updates, policy.epsilon) == (0, 1)
    owed = []
    for _ in range(36):
        policy.learn(Step(Action.SENSE, Result.IDLE, 0, QUIET))
        owed.append(policy.owed_updates)
    assert owed == [0] * 31 + [3] * 4 + [6]
    assert policy.epsilon == pytest.approx(0.97**36)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_missed_slot_is_never_learned_from(engine):
    policy = make(engine)
    play(policy, range(40))
    for missed in range(60):
        policy.learn(Step(Action.SENSE, Result.MISSED, np.nan, QUIET))
        if missed % 12 == 0:
            policy.train(1)
    before = policy.save()["updates"]
    policy.train(1)
    assert policy.save()["updates"] == before == 3 + 5


def test_exploration_follows_its_settings():
    policy = make(epsilon_decay=0.5, final_epsilon=1, explore_tx=0.1)
    play(policy, range(5))
    share = np.mean([policy.choose(QUIET, None) == Action.TX for _ in range(5000)])
    assert share == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("reward", [np.nan, np.inf, 1e30])
def test_divergence_is_an_error_that_leaves_the_weights(engine, reward):
    policy = make(engine)
    play(policy, range(40))
    for _ in range(50):
        policy.learn(Step(Action.TX, Result.ACK, reward, QUIET))
    before = policy.save()
    with pytest.raises(RunError, match="update 4 is not finite"):
        policy.train(3)
    np.testing.assert_equal(policy.save() | {"draws": 0}, before | {"draws": 0})


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("mean", lambda array: array[:-1]),
        ("mean", lambda array: array * np.nan),
        ("log_std", lambda array: array.astype(float)),
        ("target", lambda array: array + np.inf),
        ("first_moment", lambda array: None),
        ("second_moment", lambda array: array - 1),
        ("replay", lambda array: array[:3]),
        ("replay", lambda array: array + 2),
        ("updates", lambda count: -1),
        ("seed", lambda count: 2**64),
        ("slots", str),
        ("epsilon", lambda value: np.nan),
        ("network", lambda shape: shape | {"heads": 4}),
    ],
)
def test_a_damaged_state_is_refused_whole(name, spoil):
    saved, policy = make(seed=1).save(), make()
    before = policy.save()
    with pytest.raises(InputError, match=name):
        policy.restore(saved | {name: spoil(saved[name])})
    np.testing.assert_equal(policy.save(), before)


def test_auto_falls_back_to_torch_and_fused_says_why(monkeypatch):
    assert make(network={"layers": 2}).engine_name == "torch"
    with pytest.raises(InputError, match="layers is 2"):
        make("fused", network={"layers": 2})
    with pytest.raises(InputError, match="device is 'cuda'"):
        make("fused", device="cuda")
    monkeypatch.setitem(sys.modules, "node_agent.learner._fused", None)
    assert make().engine_name == "torch"
    with pytest.raises(InputError, match="not built"):
        make("fused")


@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta"])
def test_a_missing_device_is_named(device):
    with pytest.raises(InputError, match=f"device '{device}' cannot be used"):
        make(device=device)


def test_a_batch_too_large_for_torch_is_refused():
    with pytest.raises(InputError, match="limit"):
        make(network={"layers": 8, "history": 256}, batch_size=4096, replay_size=4096)


@needs_fused
def test_the_instruction_set_can_be_forced():
    assert make(instruction_set="portable").engine_name == "fused (portable)"
    foreign = "avx2" if "neon" in make().engine_name else "neon"
    with pytest.raises(InputError, match=f"'{foreign}', but this CPU has only"):
        make(instruction_set=foreign)


@needs_fused
def test_the_fused_engine_never_loads_torch():
    program = """
import sys, numpy
from node_agent.policies.kiss import KissPolicy, PolicyContext
from node_agent.settings import NodeSettings
policy = KissPolicy(PolicyContext(NodeSettings(), numpy.random.default_rng(0)))
assert policy.engine_name.startswith("fused") and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
