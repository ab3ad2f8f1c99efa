import json
import math
import textwrap

import pytest

from node_agent import ConformanceError, check_policy
from node_agent.learner.settings import LITE
from node_agent.settings.plugins import FORMULATIONS, POLICIES
from tests.documents import examples

NUDGE = examples("tutorial.md", "python")[0]
CHEAP = LITE | {"dlma": {"width": 8, "history": 3, "blocks": 1, "replay_size": 50}}


@pytest.mark.parametrize("name", POLICIES.built_in)
def test_every_built_in_policy_conforms(name):
    assert len(check_policy(name, CHEAP)) == (8 if name == "robust" else 5)
    assert POLICIES.load(name).reads_clock == (name == "tdma")


def test_the_worked_example_conforms_and_shares_the_channel(kiss, tmp_path):
    (tmp_path / "nudge.py").write_text(NUDGE)
    checked = kiss("check-policy", "nudge.py:Nudge")
    assert (checked.code, checked.stdout.count("ok  ")) == (0, 5)
    flags = ["--nodes", 20, "--slots", 3000, "--seed", 1, "--in-process", "--json"]
    summary = json.loads(kiss("run", "--policy", "nudge.py:Nudge", *flags).stdout)
    assert summary["throughput"] == pytest.approx(1 / math.e, abs=0.05)


def variant_of_nudge(folder, body):
    source = f"import random\nimport numpy as np\n{NUDGE}\nclass Mine(Nudge):\n"
    (folder / "mine.py").write_text(source + textwrap.indent(textwrap.dedent(body), "    "))
    return f"{folder}/mine.py:Mine"


BROKEN = {
    "not an Action": "def choose(self, observation, slot): return 'tx'",
    r"TypeError.*mine.py, line \d+": "def choose(self, observation, slot): return slot % 2",
    "KeyError": "def learn(self, step): dict.fromkeys(set(Result) - {Result.MISSED})[step.result]",
    "self.rng alone": "def choose(self, observation, slot): return random.choice(list(Action))",
    "a second node": """
        def __init__(self, context):
            super().__init__(context)
            Mine.seen = 0
        def choose(self, observation, slot):
            Mine.seen += 1
            return Action(Mine.seen % 2)
        """,
    "went on differently": "def restore(self, state): pass",
    "cannot be saved": "def save(self): return {'seen': {1, 2}}",
    r"save\(\) changed": "def save(self): return {'probability': self.rng.random()}",
    "leave owed_updates": """
        def learn(self, step): self.owed_updates += 1
        def train(self, updates): self.owed_updates -= updates
        """,
    "late or skipped": """
        def learn(self, step): self.owed_updates += 1
        def train(self, updates): assert updates == 1
        """,
}


@pytest.mark.parametrize("cause", BROKEN)
def test_each_kind_of_fault_is_named(cause, tmp_path):
    with pytest.raises(ConformanceError, match=cause):
        check_policy(variant_of_nudge(tmp_path, BROKEN[cause]))


def test_a_fault_exits_1_and_a_wrong_name_2(kiss, tmp_path):
    assert kiss("check-policy", variant_of_nudge(tmp_path, BROKEN["KeyError"])).code == 1
    wrong = kiss("check-policy", "mine.py")
    assert wrong.code == 2
    assert "mine.py:Class" in wrong.stderr


def test_a_policy_can_keep_numpy_arrays(tmp_path):
    body = """
        def __init__(self, context):
            super().__init__(context)
            self.seen, self.layers = np.zeros((6, 2)), [np.ones(3, np.int64), np.ones(2, bool)]
        def learn(self, step):
            self.seen[step.result, step.action] += 1
            self.layers[0] += step.result
        def choose(self, observation, slot):
            return Action(int(self.seen[:, 1].max() + self.layers[0][0]) % 2)
        def save(self):
            return {"nested": {"seen": self.seen.T}, "layers": self.layers}
        def restore(self, state):
            self.seen, self.layers = state["nested"]["seen"].T, state["layers"]
        """
    assert "goes on exactly from a checkpoint" in check_policy(variant_of_nudge(tmp_path, body))


def test_an_entry_point_names_a_policy(tmp_path, monkeypatch):
    (tmp_path / "installed_nudge.py").write_text(NUDGE)
    record = tmp_path / "nudge-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: nudge\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[kiss_mac.policies]\nnudge = installed_nudge:Nudge\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert POLICIES.load("nudge") is POLICIES.load("installed_nudge:Nudge")


BROKEN_FORMULATIONS = {
    r"reward\(\) must return a finite": "def reward(self, slot): return float('nan')",
    "for each of waited, busy": "def observe(self, slot): return [1]",
    "urgency is inf": "urgency = float('inf')",
    "self.rng alone": "def reward(self, slot): return random.random()",
    "a second node": """
        def __init__(self, context):
            super().__init__(context)
            Mine.seen = 0
        def observe(self, slot):
            Mine.seen += 1
            return [Mine.seen, 0]
        """,
    "went on differently": "def restore(self, state): self.waited = state['waited']",
}


@pytest.mark.parametrize("cause", BROKEN_FORMULATIONS)
def test_each_fault_of_a_formulation_is_named_though_no_action_changes(cause, tmp_path):
    body = textwrap.indent(textwrap.dedent(BROKEN_FORMULATIONS[cause]), "    ")
    patience = examples("policies.md", "python")[0]
    (tmp_path / "mine.py").write_text(f"import random\n{patience}\nclass Mine(Patience):\n{body}")
    name = f"{tmp_path}/mine.py:Mine"
    for arguments in [name], ["tdma", {"formulation": name}]:
        with pytest.raises(ConformanceError, match=f"Mine fails.*{cause}"):
            check_policy(*arguments)


# A name that is a policy's too means the policy, which is checked with that formulation.
@pytest.mark.parametrize("name", sorted(FORMULATIONS.built_in.keys() - POLICIES.built_in.keys()))
def test_every_built_in_formulation_conforms(kiss, name):
    checked = kiss("check-policy", name)
    assert (checked.code, checked.stdout.count("features and rewards")) == (0, 4)


def test_a_policy_that_takes_late_feedback_is_tried_with_it(tmp_path):
    assert len(check_policy(variant_of_nudge(tmp_path, "takes_late_feedback = True"))) == 8


@pytest.mark.parametrize(
    ("fault", "body"),
    [
        ("on their way.*IndexError", "def learn(self, step): [0][self.feedback_delay]"),
        ("must call that of its base class", "def expect_delay(self, slots): pass"),
    ],
)
def test_a_policy_that_cannot_take_it_after_all_is_caught(tmp_path, fault, body):
    with pytest.raises(ConformanceError, match=fault):
        check_policy(variant_of_nudge(tmp_path, f"takes_late_feedback = True\n{body}"))
