"""A sweep's folder after somebody has moved its files, or when its disk is full."""

import errno
import json
import shutil
import sys

import pytest

from channel_emulator import trace
from kiss_base.errors import InputError, RunError
from kiss_lab import simulate
from kiss_lab.sweep import folder, read_sweep, run_sweep
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from kiss_lab.sweep.worker import execute
from tests.processes import wait_until

RUN = {"nodes": 2, "slots": 200, "policy": "p-aloha"}
SWEEP = {"seeds": 1, "base": RUN, "grid": {"p_aloha.p": [0.1, 0.5]}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    return out, run_sweep(SWEEP, out, jobs=1)


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "out")


def swap(first, second):
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])


def edit(path, change):
    result = json.loads(path.read_text())
    change(result)
    path.write_text(json.dumps(result))


@pytest.mark.parametrize("released", [False, True], ids=["new files", "files of 0.2.0"])
def test_swapped_results_are_run_again(original, out, released):
    files = list(out.glob("finished/*"))
    for path in files if released else ():
        edit(path, lambda result: result.pop("run"))
    assert run_sweep(SWEEP, out, jobs=1).runs == original[1].runs  # even the CPU times
    swap(*files)
    assert run_sweep(SWEEP, out, jobs=1).results == original[1].results


@pytest.mark.parametrize(
    "change",
    [
        lambda result: result.update(summary={}, series={}),
        lambda result: result.update(series={name: [] for name in result["series"]}),
        lambda result: result["series"]["throughput"].pop(),
        lambda result: result["summary"].update(fairness="high"),
        lambda result: result["summary"].update(groups=[{}]),
        lambda result: result.update(warnings=None),
    ],
)
def test_a_result_that_is_not_whole_is_not_used(original, out, change):
    first, _ = jobs = expand(read_definition(SWEEP, Changes())).jobs
    edit(out / f"finished/{first.id}.json", change)
    assert [folder.SweepFolder(out).has(job, False) for job in jobs] == [False, True]


def test_swapped_tables_are_refused(out):
    swap(out / "results.parquet", out / "series.parquet")
    with pytest.raises(InputError, match="run it again to rebuild"):
        read_sweep(out)


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_sends_nobody_to_a_file_that_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(trace.pq, "ParquetWriter", no_space)
    cause = "cannot write trace.parquet (No space left on device); the run's scratch files were"
    assert execute(RUN, tmp_path / "run", False, {}).cause == f"{cause} removed"
    with pytest.raises(RunError) as failure:
        simulate(RUN)
    assert str(failure.value) == f"{cause} removed"


def test_a_full_disk_replaces_no_table(out, monkeypatch):
    before = {path: path.read_bytes() for path in out.glob("*.*")}
    monkeypatch.setattr(folder.pyarrow.csv, "write_csv", no_space)
    with pytest.raises(RunError, match=r"No space left on device; .* the same command goes on"):
        run_sweep(SWEEP, out, grid={"p_aloha.p": [0.1]})
    assert {path: path.read_bytes() for path in out.glob("*.*")} == before


def test_escapes_in_a_name_reach_neither_the_terminal_nor_a_csv_file(kiss, terminal, tmp_path):
    name = r'name = "red\u001b]0;title\u0007\u009b2J\u202e"'
    (tmp_path / "run.toml").write_text(
        f'slots = 50\npolicy = "p-aloha"\n[[groups]]\n{name}\n[[groups]]\nnodes = 2\n'
    )
    (tmp_path / "sweep.toml").write_text(
        'seeds = 1\nscenario = "run.toml"\ngrid.options.word = ["red\\u001b]0;title"]'
    )
    done = [
        kiss("run", "run.toml", "--in-process"),
        kiss("sweep", "sweep.toml", "--out=out"),
        kiss("sweep", "sweep.toml", "--dry-run"),
        kiss("sweep", "sweep.toml", "--dry-run", "--set=nodes=-1"),
    ]
    script = "from kiss_base.logs import *; configure_logs(); log.info('red\\33]0;', a='\\33]0;')"
    logged = terminal(sys.executable, "-c", script)
    wait_until(lambda: "\n" in logged.raw, "the log's line")
    texts = [*(each.stdout or each.stderr for each in done), logged.text]
    for text in [*texts, *(path.read_text() for path in tmp_path.glob("out/*.csv"))]:
        assert "red\ufffd]0;" in text
        assert not set(text) & set("\x1b\x07\x9b\u202e")
