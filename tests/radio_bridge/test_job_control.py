"""`kiss radio` as one job of an interactive shell."""

import json
import shlex

import pytest

from kiss_lab.runs.folder import checkpoints
from tests.kiss_lab.test_job_control import CTRL_C, suspend, wait_for_end
from tests.processes import KISS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("gnuradio")]


def test_a_run_goes_on_after_ctrl_z_and_fg_and_saves_its_nodes_on_ctrl_c(terminal, tmp_path):
    shell = terminal("bash", "--norc", "--noprofile", "-i")
    shell.wait_for("prompt> ")
    flags = ["--nodes=2", "--policy=p-aloha", "--slots=9000000", "--out=run"]
    shell.type(shlex.join([*KISS, "radio", *flags]) + "\n")
    bar = r"slot ([\d,]+)/9,000,000"
    shell.wait_for(r"240-slot cycle.*\s+throughput 0\.\d+  fairness [01]\.\d+")
    shell.wait_for(bar)
    processes = shell.descendants()
    assert len(processes) == 7  # two agents, two bridges, the access point, the air, the launcher

    suspend(shell, processes)
    assert shell.shows_cursor
    shell.type("fg\n")
    resumed_at = shell.wait_for(bar)[1]
    shell.wait_for(bar.replace("slot ", f"slot (?!{resumed_at}/)"))

    shell.type(CTRL_C)
    wait_for_end(processes)
    assert "error" not in shell.text.lower()
    shell.type("echo code $?\n")
    shell.wait_for("code 130")
    assert list(checkpoints(tmp_path / "run")) == ["0", "1"]
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert not summary["complete"]
    assert summary["slots"] >= int(resumed_at.replace(",", "")) > 0
