import csv
import json
import signal

import psutil
import pytest
from scipy import stats

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.sweep import read_sweep, run_sweep
from tests.documents import examples
from tests.processes import wait_until

SMALL = """
seeds = 3
base = {slots = 200, policy = "eb-aloha"}
grid.nodes = [2, 4]
[variants.usual]
[variants.'=HYPERLINK("x"), <b>']
eb_aloha.window = 16
"""
MOODY = """
import os, pathlib, signal, time
from node_agent import Action, Policy

class Moody(Policy):
    def choose(self, observation, slot):
        mood = self.settings.options["mood"]
        print("chatter")
        if mood == "raise":
            raise ValueError("no mood for it")
        if mood == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        while mood == "wait" and not pathlib.Path("go").exists():
            pathlib.Path("waiting").touch()
            time.sleep(0.05)
        return Action.TX
"""


def moody_sweep(folder, *moods):
    (folder / "moody.py").write_text(MOODY)
    base = 'base = {nodes = 1, slots = 10, policy = "moody.py:Moody"}'
    (folder / "s.toml").write_text(f"seeds = 1\n{base}\ngrid.options.mood = {list(moods)}")
    return ["sweep", "s.toml", "--out", "out", "--json"]


def csv_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_tables_hold_the_means_of_the_same_runs_made_alone(kiss, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    result = kiss("sweep", "small.toml")
    assert result.code == 0
    assert "12 of 12 runs are done" in result.stdout
    assert '"seconds_left"' in result.stderr

    folder = tmp_path / "runs" / "sweep-small"
    tables = read_sweep(folder)
    given = {"slots": 200, "policy": "eb-aloha", "nodes": 4, "eb_aloha.window": 16}
    alone = [simulate(given | {"seed": seed}) for seed in (1, 2, 3)]
    assert tables.runs["trace_sha256"].to_pylist()[-3:] == [run["trace_sha256"] for run in alone]

    row = [row for row in tables.results.to_pylist() if row["metric"] == "throughput"][-1]
    expected = stats.ttest_1samp([run["throughput"] for run in alone], 0).confidence_interval()
    assert (row["variant"], row["nodes"], row["runs"]) == ('=HYPERLINK("x"), <b>', 4, 3)
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(tuple(expected))
    late = [point for point in tables.series.to_pylist() if point["metric"] == "throughput"][-1]
    assert (late["slot"], late["mean"]) == (100, pytest.approx(row["mean"]))

    for name, table in [("results", tables.results), ("runs", tables.runs)]:
        rows = csv_rows(folder / f"{name}.csv")
        assert len(rows) == table.num_rows
        assert {row["variant"] for row in rows} == {"usual", '\'=HYPERLINK("x"), <b>'}


def test_a_wider_grid_reuses_what_is_finished_and_redoes_what_is_damaged(kiss, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    command = ["sweep", "small.toml", "--only", "USUAL", "--seeds", 1, "--out", "out", "--json"]
    kiss(*command)
    wider = json.loads(kiss(*command, "--grid", "nodes=2,3,4", "--policy", "tdma").stdout)
    assert (wider["runs"], wider["reused"]) == (6, 2)

    next((tmp_path / "out" / "finished").iterdir()).write_text('{"summ')
    again = json.loads(kiss(*command, "--grid", "nodes=2,3,4", "--policy", "tdma").stdout)
    assert (again["reused"], again["results"]) == (5, wider["results"])


def test_kept_runs_are_run_folders_and_groups_get_rows(tmp_path):
    settings = {"slots": 100, "groups.0.policy": "tdma"}
    tables = run_sweep(
        "coexistence", tmp_path, only=["beside TDMA"], seeds=[7], settings=settings, keep_runs=True
    )
    rows = [row for row in tables.results.to_pylist() if row["metric"] == "fairness"]
    assert [(row["group"], row["ci_low"]) for row in rows] == [
        ("", None),
        ("KISS", None),
        ("others", None),
    ]
    kept = tmp_path / "runs" / tables.runs["run"][0].as_py()
    assert json.loads((kept / "summary.json").read_text())["seed"] == 7
    assert (kept / "nodes" / "14" / "checkpoint.safetensors").is_file()


def test_failed_runs_lose_nothing_and_an_edited_policy_runs_again(kiss, tmp_path):
    command = moody_sweep(tmp_path, "raise", "fine", "crash")
    result = kiss(*command)
    assert result.code == 1
    assert "2 of 3 runs failed" in result.stderr
    raised, fine, crashed = csv_rows(tmp_path / "out" / "runs.csv")
    assert "no mood for it" in raised["error"]
    assert (fine["status"], fine["throughput"]) == ("done", "1")
    assert "killed" in crashed["error"]

    (tmp_path / "moody.py").write_text(MOODY.replace('self.settings.options["mood"]', "None"))
    mended = json.loads(kiss(*command).stdout)
    assert (mended["done"], mended["reused"]) == (3, 0)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_leaves_no_worker_and_resumes(ending, kiss, start, tmp_path):
    command = moody_sweep(tmp_path, "fine", "wait")
    sweep = start(*command, "--jobs", 2)
    wait_until((tmp_path / "waiting").exists, "the slow run")
    finished = wait_until(lambda: list(tmp_path.glob("out/finished/*.json")), "the quick run")[0]
    written = finished.stat().st_mtime_ns
    assert "another sweep is running" in kiss(*command).stderr

    family = psutil.Process(sweep.pid).children(recursive=True)
    sweep.signal(ending)
    if ending == signal.SIGINT:
        assert sweep.wait() == 130
        assert json.loads(sweep.stdout)["pending"] == 1  # and the policy's chatter is not in it

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    sweep.wait()
    wait_until(lambda: not any(map(alive, family)), "the workers to end")
    (tmp_path / "go").touch()
    resumed = json.loads(kiss(*command).stdout)
    assert (resumed["done"], resumed["reused"]) == (2, 1)
    assert finished.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("seed = 3", [], "did you mean 'seeds'"),
        ("nodes = 3", [], "goes under [base]"),
        ("grid.nodse = [1]", [], "did you mean 'nodes'"),
        ("variants.a.reward.colision = 0", [], "did you mean 'reward.collision'"),
        ("variants.a = 3", [], "must be a table"),
        ("grid.nodes = 5", [], "must be a list"),
        ("grid.nodes = [5, 5]", [], "twice"),
        ("grid.nodes = [5, 100000]", [], "nodes=100000"),
        ("grid.seed = [1, 2]", [], "use `seeds`"),
        ("seeds = 1000000000000", [], "limit of 10,000"),
        ("seeds = [1, true]", [], "different whole numbers"),
        (
            f"grid.nodes = {[*range(1, 999)]}\ngrid.slots = {[*range(1, 999)]}",
            [],
            "limit is 10,000",
        ),
        ("grid.nodes = [5]", ["--set", "nodes=3"], "use --grid nodes="),
        ("grid.traffic = ['low']\nvariants.a.traffic.kind = 'low'", [], "variant 'a' cannot"),
        ("variants.a = {}", ["--only", "b"], "it has 'a'"),
        ("", [], "is empty"),
        ("seeds = 1", ["--grid", "policy=tdma,tmda"], "did you mean 'tdma'"),
        ("base.emulator.slot_ms = 5", [], "lockstep"),
        ("scenario = 'absent.toml'", [], "cannot read"),
        ("format = 2", [], "format"),
        ("seeds = 1", ["--ray", "local"], "HOST:PORT"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_is_refused_before_anything_is_written(text, flags, cause, kiss, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    result = kiss("sweep", "bad.toml", *flags)
    assert result.code == 2
    assert cause in result.stderr
    assert not (tmp_path / "runs").exists()


def test_a_folder_that_holds_something_else_is_left_alone(kiss, tmp_path):
    command = moody_sweep(tmp_path, "fine")
    kiss(*command)
    assert "holds the sweep 's'" in kiss("sweep", "joining", "--out", "out").stderr
    assert "not a sweep's folder" in kiss("sweep", "joining", "--out", ".").stderr

    (tmp_path / "out" / "results.parquet").write_text("torn")
    with pytest.raises(InputError, match="damaged"):
        read_sweep(tmp_path / "out")
    kiss(*command)
    assert read_sweep(tmp_path / "out").axes == ["options.mood"]


def test_the_manuals_sweep_has_the_size_it_shows(kiss, tmp_path):
    (tmp_path / "example.toml").write_bytes(examples("sweeps.md", "toml")[0].encode("utf-16"))
    size = json.loads(kiss("sweep", "example.toml", "--dry-run", "--json").stdout)
    assert (size["runs"], size["node_slots"]) == (24, 2 * 2 * 3 * 15 * 2000)


def test_the_slots_to_converge_fairly_reach_both_tables(tmp_path):
    given = {"nodes": 3, "slots": 3000, "policy": "aloha-q"}
    expected = simulate(given | {"seed": 1})["slots_to_converge_fairly"]
    assert expected is not None
    run_sweep({"seeds": 1, "base": given}, tmp_path)
    (run,) = csv_rows(tmp_path / "runs.csv")
    means = {row["metric"]: row["mean"] for row in csv_rows(tmp_path / "results.csv")}
    assert float(run["slots_to_converge_fairly"]) == expected
    assert float(means["slots_to_converge_fairly"]) == expected
