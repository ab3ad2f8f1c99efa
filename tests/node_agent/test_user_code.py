"""What a user learns when their own policy is wrong, or is given a wrong option."""

import copy
import json

import pytest

from kiss_base.errors import InputError, RunError
from kiss_lab import simulate
from node_agent import NodeSettings, Result
from node_agent.checkpoint import read_checkpoint, resume, save_checkpoint
from node_agent.policies.kiss import KissPolicy
from node_agent.settings.options import Options, unread_option_warnings
from node_agent.station import Station

POLICY = """\
import json
from node_agent import Action, Policy

class Mine(Policy):
    def __init__(self, context):
        super().__init__(context)
        self.fail_in("__init__")
        self.step = self.settings.options.get("step", 0.1)
    def fail_in(self, method):
        if self.settings.options.get("fail") == method:
            json.loads("{")
    def choose(self, observation, slot):
        self.fail_in("choose")
        return Action.SENSE
    def learn(self, step):
        self.fail_in("learn")
        self.owed_updates += 1
    def train(self, updates):
        self.fail_in("train")
    def save(self):
        self.fail_in("save")
        return {}
"""


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    return f"{tmp_path}/mine.py:Mine"


@pytest.mark.parametrize("method", ["__init__", "choose", "learn", "train", "save"])
def test_an_exception_names_the_line_of_the_policy_and_not_of_a_library(policy, method):
    def live_one_slot():
        station = Station("0", 1, NodeSettings(policy=policy, options={"fail": method}))
        station.act(0)
        station.apply_feedback(Result.IDLE)
        station.train(1)
        station.save()

    with pytest.raises(RunError, match=r"JSONDecodeError: .*mine\.py, line 11\)"):
        live_one_slot()


class CountsChoices(KissPolicy):
    calls = 0

    def choose(self, observation, slot):
        type(self).calls += len(observation.features) > 0
        return super().choose(observation, slot)


class CountsSteps(KissPolicy):
    calls = 0

    def learn(self, step):
        type(self).calls += len(step.observation.features) > 0
        super().learn(step)


@pytest.mark.parametrize("preset", ["adaptive", "schedule"])
@pytest.mark.parametrize("subclass", [CountsChoices, CountsSteps])
def test_a_subclass_of_the_learner_is_called_and_gives_its_trace(subclass, preset):
    settings = {"preset": preset, "nodes": 2, "slots": 200, "seed": 1}
    subclass.calls = 0
    through_subclass = simulate(settings | {"policy": subclass})
    assert subclass.calls >= 2 * 200
    assert through_subclass["trace_sha256"] == simulate(settings)["trace_sha256"]


@pytest.mark.parametrize("runner", [["--in-process"], []], ids=["in process", "daemons"])
def test_a_run_shows_that_line(kiss, policy, runner):
    arguments = ["--nodes=1", "--slots=5", "--policy", policy, "--set=options.fail=learn"]
    result = kiss("run", *arguments, *runner)
    assert result.code == 1
    assert "mine.py, line 11" in result.stderr


@pytest.mark.parametrize("source", ["x = 1\nimport no_such_module", "x = 1\nclass (:"])
def test_a_file_that_does_not_load_names_its_line(tmp_path, source):
    (tmp_path / "bad.py").write_text(source)
    with pytest.raises(InputError, match=r"bad\.py, line 2\)"):
        Station("0", 1, NodeSettings(policy=f"{tmp_path}/bad.py:Mine"))


@pytest.mark.parametrize(
    "read",
    [
        lambda options: options["step"],
        lambda options: options.get("step"),
        lambda options: options.pop("step"),
        lambda options: dict(**options),
        lambda options: options.copy(),
        lambda options: json.dumps(options),
    ],
)
def test_each_way_to_read_an_option_counts(read):
    options = copy.deepcopy(Options({"step": 1}))
    assert unread_option_warnings(["step"], options.asked)
    read(options)
    assert not unread_option_warnings(["step"], options.asked)


def test_check_policy_names_a_misspelt_option(kiss, policy):
    result = kiss("check-policy", policy, "--set=options.stpe=1")
    assert result.code == 0
    assert "options.stpe has no effect" in result.stderr
    assert "did you mean 'step'" in result.stderr


def test_an_agent_names_a_misspelt_option_once(start, endpoint, policy):
    start("emulator", "--bind", endpoint, "--slots=20")
    agent = start(
        "agent", "--connect", endpoint, "--id=a", "--policy", policy, "--set=options.stpe=1"
    )
    assert agent.wait() == 0
    assert agent.stderr.count("options.stpe has no effect") == 1


def resumed(tmp_path, before, after):
    path = tmp_path / "checkpoint"
    save_checkpoint(Station("0", 1, NodeSettings.model_validate(before)), path)
    resume(Station("0", 1, NodeSettings.model_validate(after)), read_checkpoint(path), path)


PACED = {"mac": {"pacing": {"enabled": True}}}


@pytest.mark.parametrize(
    ("before", "after", "key"),
    [
        ({}, PACED, "enabled"),
        (PACED, {}, "enabled"),
        (PACED, {"mac": {"pacing": {"enabled": True, "scale": 9}}}, "scale"),
    ],
)
def test_a_learner_does_not_resume_once_its_inputs_mean_something_else(
    tmp_path, before, after, key
):
    with pytest.raises(InputError, match=f"saved with mac.pacing.{key}"):
        resumed(tmp_path, before, after)


def test_other_changes_resume_with_a_warning(tmp_path, policy, kiss, capsys):
    kiss("--version")  # sends the log to standard error
    resumed(tmp_path, {"policy": policy}, {"policy": policy} | PACED)
    assert "the observation changes meaning" in capsys.readouterr().err
    resumed(tmp_path, {}, {"learner": {"epsilon": 0.5}})
    assert "learner.epsilon has no effect" in capsys.readouterr().err
    resumed(tmp_path, {"policy": "tdma"}, {"policy": "tdma"} | PACED)
    assert not capsys.readouterr().err
