"""`simulate` and `run_sweep`, called as people call Python."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kiss_base.errors import InputError, RunError
from kiss_lab import simulate, summarise
from kiss_lab.sweep import read_sweep, run_sweep
from node_agent import Action, ConformanceError, Policy, check_policy
from node_agent.policies.aloha import PAloha
from node_agent.settings.plugins import FORMULATIONS
from tests.documents import examples

TINY = {"nodes": 2, "slots": 50, "seed": 1, "policy": "p-aloha"}


def steady(action):
    class Steady(Policy):
        def choose(self, observation, slot):
            return action

    return Steady


def test_a_scenario_is_a_name_a_path_or_a_base(tmp_path):
    file = tmp_path / "s.toml"
    file.write_bytes('name = "Café"\nnodes = 2\nslots = 50\nseed = 1'.encode("cp1252"))
    assert simulate(file)["trace_sha256"] == simulate(str(file))["trace_sha256"]
    changed = simulate({"slots": 20, "policy": "tdma"}, scenario="steady-state")
    assert (changed["slots"], changed["throughput"]) == (20, 1)
    with pytest.raises(InputError, match="did you mean 'steady-state'"):
        simulate("stedy-state")
    with pytest.raises(InputError, match="must be a dict"):
        simulate([1])


def test_numpy_values_paths_and_classes_are_settings(tmp_path):
    (tmp_path / "a.csv").write_text("slot\n1\n30\n")
    as_toml = {"traffic.file": str(tmp_path / "a.csv"), "channel.hidden": [[0], [1]]}
    as_python = {
        "nodes": np.int64(2),
        "policy": PAloha,
        "traffic": {"file": tmp_path / "a.csv"},
        "channel.hidden": np.array([[0], [1]]),
        "mac.listen_before_talk": np.False_,
    }
    assert simulate(TINY | as_python)["trace_sha256"] == simulate(TINY | as_toml)["trace_sha256"]


def test_two_classes_of_one_name_stay_apart():
    runs = [simulate(TINY | {"nodes": 1, "policy": steady(action)}) for action in Action]
    assert [run["throughput"] for run in runs] == [action is Action.TX for action in Action]


@pytest.mark.slow
def test_a_sweep_is_a_dict_in_a_thread_into_a_folder_of_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out = "sweep-2026-01-02T03:04:05"
    grid = {"policy": (steady(Action.TX), steady(Action.SENSE)), "nodes": range(1, 2)}
    sweep = {"base": {"slots": np.int32(20), "options.typo": 1}, "grid": grid}
    loads = {"traffic.load": np.array([0.0, 50.1], np.float32)}
    with ThreadPoolExecutor() as pool:
        tables = pool.submit(run_sweep, sweep, out, grid=loads, seeds=np.arange(1), jobs=1).result()
    runs = read_sweep(out).runs.to_pydict()
    assert runs == tables.runs.to_pydict()
    assert (runs["traffic.load"], runs["throughput"]) == ([0, 50.1] * 2, [0, 1, 0, 0])
    assert all("options.typo has no effect" in warning for warning in runs["warnings"])


def test_a_class_that_cannot_travel_is_refused_with_the_remedy(tmp_path):
    locked = steady(threading.Lock())
    with pytest.raises(InputError, match=r"Steady cannot be sent.*lock.*FILE\.py:Class"):
        run_sweep({"base": {"policy": locked}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("as_file", [True, False], ids=["script", "notebook"])
def test_the_manuals_sweep_runs_once_with_no_guard_and_a_long_tmpdir(as_file, start, tmp_path):
    code = examples("sweeps.md", "python")[0] + "print(set(tables.runs['status'].to_pylist()))"
    (tmp_path / "script.py").write_text(code)
    long = tmp_path / ("t" * 110)
    long.mkdir()
    source = ["script.py"] if as_file else ["-c", code]
    script = start(*source, command=[sys.executable], env={"TMPDIR": str(long)})
    assert script.wait() == 0, script.stderr
    row, statuses = script.stdout.splitlines()
    assert ("__main__:Coin" in row, statuses) == (True, "{'done'}")


def test_a_scripts_class_keeps_its_runs_until_a_value_that_it_uses_changes(start, tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys\n"
        "from kiss_lab.sweep.definition import Changes, read_definition\n"
        "from kiss_lab.sweep.expansion import expand\n"
        "from node_agent import Action, Policy\n"
        "CHOICE = int(sys.argv[1])\n"
        "class Mine(Policy):\n"
        "    def choose(self, observation, slot):\n"
        "        return Action(CHOICE)\n"
        "print(expand(read_definition({'base': {'policy': Mine}}, Changes())).jobs[0].id)\n"
    )
    scripts = [start("script.py", choice, command=[sys.executable]) for choice in (0, 0, 1)]
    assert [script.wait() for script in scripts] == [0, 0, 0]
    first, again, changed = (script.stdout for script in scripts)
    assert first == again != changed


def test_a_run_is_overwritten_only_on_request_and_only_by_one_that_succeeds(tmp_path):
    class Failing(Policy):
        def choose(self, observation, slot):
            raise ValueError("no")

    first = simulate(TINY | {"nodes": 3}, tmp_path, overwrite=True)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"choose another `out`, or pass overwrite=True$"):
        simulate(TINY, tmp_path)
    with pytest.raises(RunError):
        simulate(TINY | {"policy": Failing}, tmp_path, overwrite=True)
    assert summarise(tmp_path) == first
    assert simulate(TINY, tmp_path, overwrite=True) == summarise(tmp_path) != first
    names = ["nodes", "notes.txt", "settings.toml", "summary.json", "trace.parquet"]
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    assert not (tmp_path / "nodes/2").exists()


def test_overwriting_spares_a_folder_that_holds_no_run(tmp_path):
    (tmp_path / "settings.toml").write_text("nodes = 2")
    with pytest.raises(InputError, match="no run, so it is not overwritten"):
        simulate(TINY, tmp_path, overwrite=True)
    assert (tmp_path / "settings.toml").read_text() == "nodes = 2"


def test_errors_name_arguments_and_not_flags(tmp_path):
    (tmp_path / "times.csv").write_text("time\n0\n")
    with pytest.raises(InputError, match=r"add the setting traffic\.slot_ms"):
        simulate(TINY | {"traffic.file": tmp_path / "times.csv"})
    with pytest.raises(InputError, match="choose another `out`"):
        run_sweep({"seeds": 1}, tmp_path)
    with pytest.raises(InputError, match=r"^`checkpoint_s` 0"):
        run_sweep({"seeds": 1}, tmp_path / "new", checkpoint_s=0)


def test_check_policy_takes_classes(tmp_path):
    class Unseeded(Policy):
        def choose(self, observation, slot):
            return Action.TX if os.urandom(1)[0] % 2 else Action.SENSE

    assert len(check_policy(steady(Action.TX))) == len(check_policy(PAloha)) == 5
    paced = FORMULATIONS.load("paced")
    assert len(check_policy(paced)) == 4
    assert len(check_policy(PAloha, {"formulation": paced})) == 9
    with pytest.raises(ConformanceError, match=r"Unseeded.* fails 'repeats itself"):
        check_policy(Unseeded)
    for wrong, cause in [(dict, "not a subclass"), (3, "not a class")]:
        with pytest.raises(InputError, match=cause):
            check_policy(wrong)


@pytest.mark.parametrize("other", [{"slots": 30}, {"slots": 70}, {"seed": 2}])
def test_another_runs_trace_is_named_for_what_it_is(kiss, tmp_path, other):
    simulate(TINY, tmp_path / "run")
    simulate(TINY | other, tmp_path / "other")
    assert not summarise(tmp_path / "run")["warnings"]
    (tmp_path / "other/trace.parquet").replace(tmp_path / "run/trace.parquet")
    assert "The trace is not this run's" in summarise(tmp_path / "run")["warnings"][0]
    assert kiss("report", "run").code == 0
    (page,) = (path.read_text() for path in (tmp_path / "run/report").glob("*.html"))
    assert "The trace is not this run" in page
    assert "stopped early" not in page
