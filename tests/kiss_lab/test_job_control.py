"""`kiss run` as one job of an interactive shell."""

import json
import os
import shlex
import signal
import sys

import pytest

from channel_emulator.trace import read_records
from kiss_base import awake_clock
from kiss_base.stop import Stop
from kiss_lab import simulate
from kiss_lab.runners import daemons, supervisor
from kiss_lab.runners.processes import Child
from kiss_lab.runs.folder import checkpoints
from kiss_lab.runs.plan import plan_run
from tests.clock import family, wait_until_stopped
from tests.kiss_lab.test_daemons import is_alive
from tests.processes import KISS, wait_until

RUN = ("run", "--nodes=2", "--policy=p-aloha", "--seed=1", "--out=run")
CTRL_C, CTRL_Z, CTRL_BACKSLASH = "\x03", "\x1a", "\x1c"


def trace_bytes(tmp_path):
    trace = tmp_path / "run/trace.arrows"
    return trace.stat().st_size if trace.exists() else 0


def summary(tmp_path):
    return json.loads((tmp_path / "run/summary.json").read_text())


@pytest.fixture
def job(terminal, tmp_path):
    """A shell with a run under way, and the run's four processes."""

    def begin(*flags, before=""):
        shell = terminal("bash", "--norc", "--noprofile", "-i")
        shell.wait_for("prompt> ")
        command = shlex.join([*KISS, *RUN, "--slots=100000000", *flags])
        shell.type(f"ulimit -c 0; {before} {command}\n")
        wait_until(lambda: trace_bytes(tmp_path) > 10_000, "some slots")
        processes = shell.descendants()
        assert len(processes) == 4
        return shell, processes

    return begin


def suspend(shell, processes):
    shell.type(CTRL_Z)
    shell.wait_for("Stopped")
    wait_until_stopped(processes)


def wait_for_end(processes):
    wait_until(lambda: not any(map(is_alive, processes)), "the job to end")


@pytest.mark.slow
def test_a_suspension_longer_than_the_timeout_leaves_no_mark(clock, job, tmp_path):
    shell, processes = job()
    for resume in ("bg", "fg"):
        suspend(shell, processes)
        assert shell.shows_cursor
        clock.skip(3600, processes)
        size = trace_bytes(tmp_path)
        shell.type(f"{resume}\n")
        wait_until(lambda size=size: trace_bytes(tmp_path) > size + 50_000, "more slots")
        if resume == "bg":
            shell.type("fg\n")
            shell.wait_for("kiss_lab")
            shell.wait_for("throughput")
    shell.type(CTRL_C)
    shell.wait_for("stopped early(?s:.*)prompt> ")
    found = summary(tmp_path)
    alone = simulate({"nodes": 2, "policy": "p-aloha", "seed": 1, "slots": found["slots"]})
    assert found["trace_sha256"] == alone["trace_sha256"]


def test_the_launchers_clock_does_not_count_a_suspension(monkeypatch):
    monkeypatch.setattr(awake_clock.time, "monotonic", iter([5, 5.25, 5.5, 900, 900.25]).__next__)
    clock = awake_clock.AwakeClock()
    readings = [clock() for _ in range(4)]
    monkeypatch.undo()
    assert readings == [0.25, 0.5, 1.5, 1.75]


@pytest.mark.parametrize("how", ["Ctrl-C", "hang-up", "kill", "kill while suspended"])
def test_a_stop_of_the_job_keeps_what_was_run(job, tmp_path, how):
    shell, processes = job()
    if how == "Ctrl-C":
        shell.type(CTRL_C)
    elif how == "hang-up":
        shell.hang_up()
    elif how == "kill":
        os.killpg(os.getpgid(processes[0].pid), signal.SIGTERM)
    else:
        suspend(shell, processes)
        shell.type("kill %1\n")
    wait_for_end(processes)
    assert summary(tmp_path)["nodes_present"] == 2
    assert not summary(tmp_path)["complete"]
    assert list(checkpoints(tmp_path / "run")) == ["0", "1"]
    assert (tmp_path / "run/trace.parquet").exists()


def test_ctrl_backslash_ends_every_process_at_once(job, tmp_path):
    shell, processes = job()
    shell.type(CTRL_BACKSLASH)
    wait_for_end(processes)
    assert not (tmp_path / "run/trace.parquet").exists()
    assert next(read_records(tmp_path / "run")).joined == ["0", "1"]


def test_under_nohup_the_run_outlives_its_terminal(job, tmp_path):
    shell, processes = job(before="nohup")
    shell.hang_up()
    shell.popen.wait(60)
    for _ in range(2):  # a run that was stopping would still flush once
        size = trace_bytes(tmp_path)
        wait_until(lambda size=size: trace_bytes(tmp_path) > size, "more slots", timeout=30)
    assert all(map(is_alive, processes))


@pytest.mark.slow
def test_a_real_time_run_that_was_frozen_to_its_end_says_so(clock, start, tmp_path):
    run = start(*RUN, "--slots=4000", "--slot-ms=1")
    log = tmp_path / "run/emulator.log"
    wait_until(lambda: log.exists() and "nodes joined" in log.read_text(), "the first slot")
    os.killpg(run.pid, signal.SIGSTOP)
    clock.skip(4, family(run.pid))
    os.killpg(run.pid, signal.SIGCONT)
    assert run.wait() == 0, run.stderr
    found = summary(tmp_path)
    assert found["complete"]
    assert found["missed_slots"] > 4000
    assert found["late_slots"] > 2000
    assert list(checkpoints(tmp_path / "run")) == ["0", "1"]
    assert "Warning: Nodes missed slots" in run.stdout
    assert "Warning: The emulator resolved slots late" in run.stdout


def test_an_agent_that_never_hears_of_the_end_is_stopped_and_the_run_stands(tmp_path, monkeypatch):
    def says(**event):
        return f"print({json.dumps(event)!r}, file=sys.stderr, flush=True)\n"

    waits = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])\n" + says(event="joined")
    scripts = {
        "emulator": says(event="progress", slot=10, nodes=1, throughput=0, fairness=0),
        "agent": f"{waits}signal.sigwait([signal.SIGTERM])\n" + says(event="agent stopped"),
    }

    def stand_in(name, arguments, log):
        program = (sys.executable, "-c", f"import signal, sys\n{scripts[arguments[0]]}")
        child = Child(name, [], log, program)
        wait_until(child.read_log, name)
        return child

    monkeypatch.setattr(daemons, "_END_WAIT_S", 0.2)
    monkeypatch.setattr(supervisor, "Child", stand_in)
    runner = daemons.DaemonRunner(plan_run({"nodes": 1, "slots": 10, "policy": "p-aloha"}))
    runner.run(tmp_path, Stop(), lambda _: None)
    assert [agent.process.returncode for agent in runner.agents] == [0]
