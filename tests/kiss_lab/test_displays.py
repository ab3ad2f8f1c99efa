"""The progress display and the live `kiss status`."""

import signal

import pytest
from structlog.testing import capture_logs

from channel_emulator.recent import Progress
from kiss_base.logs import configure_logs
from kiss_lab.terminal import progress
from tests.processes import KISS

CTRL_C = "\x03"


@pytest.mark.parametrize("how", [["--in-process"], []], ids=["in one process", "as daemons"])
def test_a_terminal_gets_a_raster_that_advances_and_then_the_result(terminal, how):
    run = terminal(*KISS, "run", *how, "--policy=tdma", "--nodes=3", "--slots=90000000")
    run.wait_for(r"(( 0  1  2 ){10}\s+){8}240-slot cycle")
    bar = (
        r"throughput 1\.000  fairness 1\.000  collisions 0\.000\s+slot ([\d,]+)/90,000,000 .* left"
    )
    first = run.wait_for(bar)[1]
    run.wait_for(bar.replace("slot ", f"slot (?!{first}/)"))
    assert run.shows_cursor
    run.type(CTRL_C)
    run.wait_for(r"\n3 nodes, [\d,]+ slots \(stopped early\)")
    assert run.popen.wait(60) == 130


def test_a_plain_terminal_gets_only_ascii_and_the_cycle_that_was_set(terminal):
    plain = "env", "LC_ALL=C", "NO_COLOR=1", "COLUMNS=24"
    flags = "--in-process", "--policy=tdma", "--nodes=2", "--set=schedule.cycle=6", "--slots=300"
    run = terminal(*plain, *KISS, "run", *flags)
    run.wait_for("The run is saved")
    assert " 0  1  0  1  0  1 \r\n6-slot cycle" in run.text
    assert run.raw.isascii()
    assert "38;5;" not in run.raw


def test_a_log_gets_a_line_every_five_seconds_and_one_at_the_end(monkeypatch, capsys):
    configure_logs()
    with capture_logs() as lines, progress.showing_progress(1000) as show:
        for now, slot in [(0, 0), (20, 0), (24, 100), (25, 200), (26, 300), (27, 1000)]:
            with monkeypatch.context() as patch:
                patch.setattr(progress.time, "monotonic", lambda now=now: now)
                show(Progress(slot, 2, 0.5, 1.0))
    assert [(line["slot"], line["seconds_left"]) for line in lines] == [(200, 20), (1000, 0)]
    assert capsys.readouterr() == ("", "")


def test_status_redraws_through_a_silent_emulator_until_ctrl_c(start, terminal, endpoint):
    emulator = start("emulator", f"--bind={endpoint}", f"--operator={endpoint}-operator")
    emulator.wait_for("listening")
    status = terminal(*KISS, "status", f"{endpoint}-operator", "--timeout=120")
    status.wait_for("Ctrl-C to quit")
    assert "roof" not in status.text

    start("agent", f"--connect={endpoint}", "--id=roof", "--policy=p-aloha")
    status.wait_for(r"roof +on air +[\d.]+%")
    status.wait_for(r"lockstep, [1-9][\d,]* slots/s")

    emulator.signal(signal.SIGSTOP)
    status.wait_for("no report from")
    status.clear()
    emulator.signal(signal.SIGCONT)
    status.wait_for("Ctrl-C to quit")
    status.type(CTRL_C)
    assert status.popen.wait(60) == 0
    assert "Traceback" not in status.text


def test_the_time_left_follows_the_share_of_the_work_and_not_the_count(monkeypatch):
    configure_logs()
    display = progress.ProgressDisplay("runs")
    with capture_logs() as lines:
        for now, runs, share in [(0, 0, 0), (10, 1, 0.1)]:
            with monkeypatch.context() as patch:
                patch.setattr(progress.time, "monotonic", lambda now=now: now)
                display.update(runs, 2, share)
    assert [(line["runs"], line["of"], line["seconds_left"]) for line in lines] == [(1, 2, 90)]
