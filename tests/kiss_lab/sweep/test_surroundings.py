"""A sweep's warnings, its output folder, and its processes as one job of a shell."""

import json
import os
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest

from kiss_lab.runs.folder import claim
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.scenario_files import shipped
from kiss_lab.sweep import read_sweep
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from tests.kiss_lab.sweep.test_sweep import moody_sweep
from tests.processes import KISS, wait_until


def expanded(source):
    return expand(read_definition(source, Changes()))


@pytest.mark.parametrize("name", shipped("sweep"))
def test_a_shipped_sweep_has_no_warning(name):
    assert expanded(shipped("sweep")[name]).warnings == []


def test_axes_take_effect_over_a_stored_run(tmp_path):
    claim(tmp_path, plan_run({"nodes": 1}).settings)
    grid = {"preset": ["paper", "lite"], "traffic.load": [0.1, 0.5]}
    cells = expanded({"scenario": tmp_path / "settings.toml", "grid": grid}).cells
    nodes = [plan_run(cell.jobs[0].given).nodes[0].settings for cell in cells]
    found = [(node.network.width, node.traffic.rate) for node in nodes]
    assert found == [(64, 0.1), (64, 0.5), (16, 0.1), (16, 0.5)]


def test_a_load_axis_under_saturated_traffic_is_refused(kiss):
    flags = ["--grid", "traffic.load=0.1,0.3", "--set", "traffic=saturated", "--dry-run"]
    result = kiss("sweep", "joining", *flags)
    assert result.code == 2
    assert "saturated" in result.stderr


def test_only_what_no_run_uses_is_reported():
    variants = {"a": {"policy": "eb-aloha"}, "b": {"policy": "tdma", "dlma.width": 8}}
    grid = {"eb_aloha.window": [4, 8], "learner.gamma": [0.5, 0.9]}
    warnings = expanded({"variants": variants, "grid": grid}).warnings
    assert sorted(warning.split()[0] for warning in warnings) == ["dlma.width", "learner.gamma"]


def test_a_table_that_cannot_be_written_is_found_before_the_work(kiss, tmp_path):
    command = moody_sweep(tmp_path, "fine")
    (tmp_path / "out" / "runs.csv").mkdir(parents=True)
    index = {"name": "s", "description": "", "axes": [], "variants": [], "seeds": []}
    (tmp_path / "out" / "sweep.json").write_text(json.dumps(index))
    result = kiss(*command)
    assert (result.code, "runs.csv: Is a directory" in result.stderr) == (2, True)
    assert not (tmp_path / "out" / "finished").exists()


@pytest.mark.slow
def test_a_failed_run_names_its_line_in_a_windows_1252_sweep(kiss, tmp_path):
    command = moody_sweep(tmp_path, "raise")
    file = tmp_path / "s.toml"
    file.write_bytes(f'name = "Café"\n{file.read_text()}'.encode("cp1252"))
    assert "moody.py, line 10" in kiss(*command).stderr
    assert read_sweep(tmp_path / "out").name == "Café"


@pytest.mark.slow
def test_a_job_under_nohup_outlives_a_hang_up_and_a_suspension(start, tmp_path):
    sweep = start(*moody_sweep(tmp_path, "wait"), command=["nohup", *KISS])
    wait_until((tmp_path / "waiting").exists, "the run")
    family = psutil.Process(sweep.pid).children(recursive=True)
    os.killpg(sweep.pid, signal.SIGHUP)
    os.killpg(sweep.pid, signal.SIGSTOP)
    wait_until(lambda: {each.status() for each in family} == {psutil.STATUS_STOPPED}, "a pause")
    (tmp_path / "go").touch()
    os.killpg(sweep.pid, signal.SIGCONT)
    assert (sweep.wait(), json.loads(sweep.stdout)["done"]) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_to_the_job_leaves_tables_and_no_process(ending, tmp_path):
    keyboard, terminal = os.openpty()
    sweep = subprocess.Popen(
        [*KISS, *moody_sweep(tmp_path, "wait")],
        stdout=terminal,
        stderr=terminal,
        cwd=tmp_path,
        start_new_session=True,
    )
    try:
        os.set_blocking(keyboard, False)
        wait_until(lambda: drained(keyboard) and (tmp_path / "waiting").exists(), "the run")
        family = psutil.Process(sweep.pid).children(recursive=True)
        if ending == signal.SIGHUP:  # from here on, each write to the terminal fails
            with open(os.devnull) as nothing:  # noqa: PTH123
                os.dup2(nothing.fileno(), keyboard)
        os.killpg(sweep.pid, ending)
        wait_until(lambda: drained(keyboard) and sweep.poll() is not None, "the end")
    finally:
        sweep.kill()
        sweep.wait()
        os.close(keyboard)
        os.close(terminal)
    assert read_sweep(tmp_path / "out").runs["status"].to_pylist() == ["pending"]
    assert not any(process.is_running() for process in family)


def drained(keyboard):
    with suppress(BlockingIOError):
        os.read(keyboard, 65536)
    return True
