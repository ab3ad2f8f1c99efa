"""An interrupted run goes on from its checkpoint, to the trace that it would have had."""

import json
import signal

import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runners.in_process import Network
from kiss_lab.settings.layers import with_values
from kiss_lab.sweep import checkpoints, read_sweep, run_sweep
from kiss_lab.sweep.worker import Failure, Saving, execute
from node_agent.learning_curve import read_curve
from node_agent.settings.plugins import POLICIES
from tests.processes import wait_until

SLOTS = 300
COMING_AND_GOING = [
    {"nodes": 2},
    {"nodes": 3, "join": 50, "join_every": 70},
    {"nodes": 3, "leave": 50, "leave_every": 70},
]
CASES = {
    "adaptive": {},
    "schedule": {"preset": "schedule"},
    "coming and going": {"preset": "lite", "groups": COMING_AND_GOING},
    "every baseline": {
        "traffic": "medium",
        "dlma.learn_when_empty": False,
        "dlma.width": 8,
        "groups": [{"policy": name} for name in POLICIES.built_in if name != "schedule-table"],
    },
    "late feedback": {
        "channel": {"feedback_delay": 9, "ack_loss": 0.4},
        "mac": {"max_retries": 2},
        "groups": [
            {"preset": "robust", "nodes": 3, "join_every": 60, "leave": 173, "leave_every": 200},
            {"preset": "robust", "traffic": {"load": 0.3}, "mac": {"queue": 4}},
            {"policy": "eb-aloha"},
            {"traffic": {"kind": "bursty", "load": 0.3}, "mac": {"queue": 4}},
        ],
    },
    "impaired": {
        "policy": "eb-aloha",
        "traffic": "bursty",
        "traffic.load": 0.6,
        "mac": {"max_retries": 1, "queue": 4},
        "channel": {
            "ack_loss": 0.6,
            "frame_loss": 0.1,
            "false_alarm": 0.1,
            "interference": {"duty": 0.1},
            "geometry": {"radius_m": 30, "fading": "rayleigh"},
        },
    },
}
COUNTING = """
import pathlib, time
from node_agent import Action, Policy

class Counting(Policy):
    slots = 0

    def choose(self, observation, slot):
        if self.slots == 1:
            self.settings.options.get("greeting")
            with open("starts", "a") as file:
                file.write("start ")
        self.slots += 1
        time.sleep(0.01 if pathlib.Path("slowly").exists() else 0)
        return Action.TX if self.slots % 7 < 3 * self.rng.random() else Action.SENSE
"""
SAVING = """
    def save(self):
        return {"slots": self.slots}

    def restore(self, state):
        self.slots = state["slots"]
"""


@pytest.fixture
def attempt(tmp_path, monkeypatch):
    """Runs a job as a worker does. Told to die, it saves after that many slots and fails later."""
    step, save_if_due = Network.step, checkpoints.RunCheckpoints.save_if_due

    def attempt(settings, dies_after=None):
        stepped = []

        def mortal_step(network):
            if dies_after is not None and network.slot == dies_after + 10:
                raise MemoryError
            stepped.append(network.slot)
            return step(network)

        def save(self, network, *where):
            if network.slot == dies_after:
                save_if_due(self, network, *where)

        size = {} if "groups" in settings else {"nodes": 4}
        given = with_values({"slots": SLOTS, "seed": 1} | size, settings)
        folder = tmp_path / f"attempt-{len(list(tmp_path.glob('attempt-*')))}" / "job"
        with monkeypatch.context() as patch:
            patch.setattr(Network, "step", mortal_step)
            patch.setattr(checkpoints.RunCheckpoints, "save_if_due", save)
            ending = execute(given, folder, True, {}, Saving(tmp_path / "unfinished", 0))
        assert isinstance(ending, Failure) == (dies_after is not None), ending
        return ending, stepped[0], folder

    return attempt


@pytest.mark.parametrize("case", CASES)
def test_a_run_that_dies_twice_ends_as_if_it_never_had(case, attempt, tmp_path):
    whole, _, whole_folder = attempt(CASES[case])
    attempt(CASES[case], dies_after=120)  # where one node joins and another leaves
    assert attempt(CASES[case], dies_after=173)[1] == 120
    assert [path.name for path in (tmp_path / "unfinished" / "job").iterdir()] == ["173"]
    resumed, first_slot, folder = attempt(CASES[case])
    assert first_slot == 173
    assert resumed | {"cpu_s": 0} == whole | {"cpu_s": 0}
    curves = [read_curve(run / "nodes" / "0") for run in (folder, whole_folder)]
    for ours, theirs in zip(*curves, strict=True):
        assert (ours.end, ours.updates) == (theirs.end, theirs.updates)
        assert ours.reward == pytest.approx(theirs.reward)


@pytest.mark.parametrize(
    "name", ["trace.arrows", "progress.json", "nodes/3/checkpoint.safetensors"]
)
@pytest.mark.parametrize("damage", ["cut", "gone"])
def test_a_run_with_a_damaged_checkpoint_starts_again(name, damage, attempt, tmp_path):
    settings = {"policy": "eb-aloha"}
    whole = attempt(settings)[0]
    attempt(settings, dies_after=100)
    file = tmp_path / "unfinished" / "job" / "100" / name
    content = file.read_bytes()
    file.unlink()
    if damage == "cut":
        file.write_bytes(content[: len(content) // 2])
    resumed, first_slot, _ = attempt(settings)
    assert (first_slot, resumed["summary"]) == (0, whole["summary"])


def test_a_checkpoint_of_another_run_is_not_taken_up(attempt, tmp_path):
    attempt({"policy": "eb-aloha"}, dies_after=100)
    notes = tmp_path / "unfinished/job/100/progress.json"
    notes.write_text(notes.read_text().replace('"job"', '"another"'))
    assert attempt({"policy": "eb-aloha"})[1] == 0


def test_a_trace_from_another_channel_is_not_taken_up(attempt):
    attempt({"policy": "eb-aloha", "channel.frame_loss": 0.5}, dies_after=100)
    assert attempt({"policy": "eb-aloha"})[1] == 0


@pytest.mark.parametrize(("methods", "first_slot"), [("", 0), (SAVING, 100)], ids=["none", "own"])
def test_a_users_policy_goes_on_only_if_it_can_be_saved(
    methods, first_slot, attempt, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counting.py").write_text(COUNTING + methods)
    settings = {"policy": f"{tmp_path}/counting.py:Counting", "options.greeting": "hello"}
    whole = attempt(settings)[0]
    attempt(settings, dies_after=100)
    resumed, first, _ = attempt(settings)
    assert (first, resumed["summary"]) == (first_slot, whole["summary"])
    assert resumed["warnings"] == whole["summary"]["warnings"]  # and none of an unread option


def test_a_checkpoint_that_cannot_be_saved_does_not_end_the_run(tmp_path):
    (tmp_path / "file").touch()
    given = {"nodes": 2, "slots": 20, "seed": 1, "policy": "tdma"}
    ending = execute(given, tmp_path / "job", False, {}, Saving(tmp_path / "file", 0))
    assert ending["summary"]["throughput"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_goes_on_from_the_checkpoint(ending, kiss, start, tmp_path):
    (tmp_path / "counting.py").write_text(COUNTING + SAVING)
    base = {"nodes": 1, "slots": 5000, "policy": "counting.py:Counting"}
    lines = [f"base.{key} = {json.dumps(value)}" for key, value in base.items()]
    (tmp_path / "s.toml").write_text("\n".join(["seeds = 1", *lines]))
    (tmp_path / "slowly").touch()
    sweep = start("sweep", "s.toml", "--out", "out", "--checkpoint-s", 0.2)
    wait_until(lambda: list(tmp_path.glob("out/unfinished/*/[0-9]*")), "a checkpoint")
    sweep.signal(ending)
    sweep.wait()

    (tmp_path / "slowly").unlink()
    assert kiss("sweep", "s.toml", "--out", "out").code == 0
    assert (tmp_path / "starts").read_text() == "start "
    assert not (tmp_path / "out" / "unfinished").exists()
    (digest,) = read_sweep(tmp_path / "out").runs["trace_sha256"].to_pylist()
    assert digest == simulate(base | {"seed": 1})["trace_sha256"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"checkpoint_s": 0}, "above 0"),
        ({"checkpoint_s": float("nan")}, "above 0"),
        ({"checkpoint_s": 5, "ray": "auto"}, "save no checkpoints"),
    ],
)
def test_an_interval_that_cannot_apply_is_refused(flags, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        run_sweep({"seeds": 1}, tmp_path / "out", **flags)
    assert not (tmp_path / "out").exists()
