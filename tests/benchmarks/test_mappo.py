"""The MAPPO example, and the environment as TorchRL's wrapper presents it."""

import importlib
import sys

import pytest

from tests.documents import examples

torchrl_envs = pytest.importorskip("torchrl.envs", reason="needs the mappo extra")
pytest.importorskip("pettingzoo", reason="needs the mappo extra")
torch = importlib.import_module("torch")
command = importlib.import_module("benchmarks.mappo")
learner = importlib.import_module("benchmarks.mappo_learner")

COMING_AND_GOING = {"groups": [{"nodes": 1}, {"nodes": 1, "join": 2, "leave": 6}]}


@pytest.mark.parametrize("case", [{"nodes": 3}, {"preset": "schedule"}, COMING_AND_GOING])
def test_the_wrappers_specs_hold(case):
    torchrl_envs.check_env_specs(learner.wrap({"slots": 10, **case}, seed=1), seed=1)


def test_the_wrapper_passes_on_the_infos_and_the_last_state():
    def only_node_0_sends(tensordict):
        return tensordict.set(learner.ACTION, torch.tensor([0, 1]))

    env = learner.wrap({"preset": "paper", "slots": 10, **COMING_AND_GOING}, seed=1)
    after = env.rollout(20, only_node_0_sends)["next"]
    assert after["truncated"].flatten().tolist() == [False] * 9 + [True]
    assert not after["terminated"].any()
    assert after["node", "info", "delivered"].tolist() == [[1, 0]] * 10
    assert after["node", "info", "present"][:, 1].tolist() == [0, 1, 1, 1, 1, 0, 0, 0, 0, 0]
    assert after["state"][-1].tolist() == [1, -1, 0, 0, 0, 0, 0, 0, 0, 0]


def test_a_nodes_logits_depend_on_its_own_observation_alone():
    torch.manual_seed(1)
    actor, observations = learner.Actor(), torch.rand(3, 5)
    before = actor(observations)
    observations[1] += 1
    assert (actor(observations) != before).any(dim=-1).tolist() == [False, True, False]


def test_training_teaches_a_lone_node_to_send_and_follows_from_the_seed(tmp_path):
    settings = {"preset": "paper", "nodes": 1, "slots": 200}
    first, second = (
        learner.play(learner.train(settings, 500, seed=1), settings, 1, tmp_path / name)
        for name in ("first", "second")
    )
    assert first["throughput"] > 0.7  # an untrained actor sends in about half of the slots
    assert first["trace_sha256"] == second["trace_sha256"]


def test_the_command_prints_a_line_for_each_learner(capsys):
    command.main(["--nodes", "2", "--slots", "100", "--training-slots", "250", "--seed", "1"])
    _, *lines = capsys.readouterr().out.splitlines()
    assert [line[:18].strip() for line in lines] == [
        *("adaptive", "schedule"),
        *("MAPPO on paper", "MAPPO on adaptive", "MAPPO on schedule"),
    ]
    assert all(0 < float(line[18:].split()[1]) <= 1 for line in lines[2:])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--training-slots", "100"], "multiple of 250"), (["--nodes", "5", "0"], "nodes")],
)
def test_bad_flags_are_refused_before_any_run(flags, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(flags)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert cause in printed.err.partition("error:")[2]


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchrl.collectors", None)
    monkeypatch.delitem(sys.modules, "benchmarks.mappo")
    monkeypatch.delitem(sys.modules, "benchmarks.mappo_learner")
    with pytest.raises(SystemExit, match=r"needs torchrl.*pip install .*'\.\[mappo\]'"):
        importlib.import_module("benchmarks.mappo")


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")
def test_the_manuals_example_runs():
    (code,) = (each for each in examples("pettingzoo.md", "python") if "torchrl" in each)
    names = {}
    exec(code, names)
    assert names["steps"]["next", "node", "info", "delivered"].shape == (100, 5)
