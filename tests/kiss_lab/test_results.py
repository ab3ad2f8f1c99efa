"""A result says what it rests on, and any folder can hold it."""

import json
import os
import shlex

import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.metrics import measure
from kiss_lab.report import style, writing
from kiss_lab.runs.folder import checkpoints, open_checkpoint
from kiss_lab.summary import summarise
from kiss_lab.terminal.result import print_result
from node_agent.checkpoint import FILE_NAME, save_checkpoint
from node_agent.settings import NodeSettings
from node_agent.station import Station
from tests.kiss_lab.metrics.test_measuring import won, written

QUICK = ("--policy=p-aloha", "--nodes=2", "--slots=50", "--seed=1")
REAL_TIME = "emulator.slot_ms = 2"
NOT_UTF_8 = os.fsdecode(b"caf\xe9")
NAMES = ["run-2026-01-02T03:04:05", "s3:x", "a%20b#c?", "[a]*", "-x", "~", "a\nb", "n" * 255]


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(style, "render", lambda _, *texts: style.Plot(*texts, b"", b""))


def taking_turns(slots, winner):
    first = won(winner(0), joined=list("abcd"))
    return [first, *(won(winner(slot)) for slot in range(1, slots))]


@pytest.mark.parametrize(
    ("winner", "fairly"),
    [
        (lambda slot: "abcd"[slot % 4], 0),
        (lambda slot: "a", None),
        # From 1,900, a window of 500 has shares of 200, 100, 100 and 100: an index of 0.893.
        (lambda slot: "a" if slot < 2000 else "abcd"[slot % 4], 1950),
        (lambda slot: "abcd"[slot // 750 % 4], None),
    ],
    ids=["fair", "captured", "captured at first", "captured in turn"],
)
def test_converging_fairly_needs_fair_shares(tmp_path, winner, fairly):
    summary = summarise(written(tmp_path, taking_turns(6000, winner)))
    assert (summary["slots_to_converge"], summary["slots_to_converge_fairly"]) == (0, fairly)


def test_chance_does_not_keep_a_fair_random_protocol_from_converging():
    summary = simulate({"policy": "p-aloha", "nodes": 15, "slots": 6000, "seed": 1})
    assert summary["slots_to_converge_fairly"] == summary["slots_to_converge"] is not None


def test_missed_late_and_skipped_work_is_shown_everywhere(tmp_path, kiss, capsys, no_pictures):
    frozen = [{"missed": ["0"], "late": slot < 30} for slot in range(40)]
    folder = written(tmp_path / "run", [{"joined": ["0"]}, *frozen, *[won("0")] * 59], REAL_TIME)
    assert summarise(folder)["skipped_updates"] is None
    station = Station("0", 1, NodeSettings(policy="p-aloha"))
    station.updates, station.skipped_updates = 15, 5
    (folder / "nodes/0").mkdir(parents=True)
    save_checkpoint(station, folder / "nodes/0" / FILE_NAME)

    summary = summarise(folder)
    counts = [summary[key] for key in ("missed_slots", "late_slots", "skipped_updates")]
    assert counts == [40, 30, 5]
    print_result(summary, None, as_json=False)
    text = " ".join(capsys.readouterr().out.split())
    assert kiss("report", folder).code == 0
    for shown in (text, json.dumps(summary), (folder / "report/report.html").read_text()):
        assert "missed slots (40 of 100, or 40.0%, and 0.0% in the second half)" in shown
        assert "slots late (30 of 100, or 30.0%)" in shown
        assert "lack of time (5 of 20, or 25.0%)" in shown


@pytest.mark.parametrize(("missed", "warnings"), [(4, 0), (5, 1)])
def test_one_percent_of_the_second_half_is_material(tmp_path, missed, warnings):
    slots = [{"joined": ["0"]}, *[{}] * (999 - missed), *[{"missed": ["0"]}] * missed]
    assert len(summarise(written(tmp_path, slots, REAL_TIME))["warnings"]) == warnings


def test_unnamed_groups_are_printed_apart(kiss, tmp_path):
    group = '[[groups]]\npolicy = "p-aloha"\np_aloha.p = {}\n'
    (tmp_path / "two.toml").write_text(group.format(1.0) + group.format(0.0))
    lines = kiss("run", "two.toml", "--in-process", "--slots=50", "--seed=1").stdout.splitlines()
    assert "  group 0  p-aloha  1 node  throughput 1.000  fairness 1.000" in lines
    assert "  group 1  p-aloha  1 node  throughput 0.000  fairness 0.000" in lines


def test_one_is_singular(kiss):
    done = kiss("run", "--in-process", *QUICK, "--nodes=1", "--slots=1")
    assert done.stdout.startswith("1 node, 1 slot, seed 1\n")
    assert "for 1 node is" in done.stdout


@pytest.mark.parametrize("name", [*NAMES, NOT_UTF_8], ids=lambda name: ascii(name[:24]))
def test_any_name_holds_a_run(kiss, tmp_path, name):
    done = kiss("run", "--in-process", *QUICK, f"--out={name}")
    assert done.code == 0, done.stderr
    saved = json.loads((tmp_path / name / "summary.json").read_text())
    assert summarise(name) == summarise(tmp_path / name) == saved
    assert open_checkpoint(tmp_path / name, "1").node_id == "1"
    if name != NOT_UTF_8:
        *_, offered = shlex.split(done.stdout.partition("See it:")[2])
        assert (tmp_path / offered).samefile(name)
        assert not offered.startswith("-")


def test_daemons_and_the_report_take_an_odd_name_and_a_long_tmpdir(
    start, kiss, tmp_path, no_pictures
):
    name, temporary = f"-a:b%#*[~ {NOT_UTF_8}", tmp_path / ("t" * 120)
    temporary.mkdir()
    run = start("run", *QUICK, f"--out={name}", env={"TMPDIR": str(temporary)})
    assert run.wait() == 0, run.stderr
    assert list(checkpoints(tmp_path / name)) == ["0", "1"]
    assert kiss("report", f"--out=~{name}", "--", name).code == 0
    assert (tmp_path / f"~{name}/report.html").exists()


def test_a_report_that_cannot_be_written_is_refused_before_it_is_drawn(kiss, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "run_page", lambda *_: pytest.fail("it was drawn"))
    (tmp_path / "file").touch()
    done = kiss("report", tmp_path, "--out=file/report")
    assert (done.code, done.stderr) == (2, "error: cannot write file/report: Not a directory\n")


@pytest.fixture
def radio_run(tmp_path):
    folder = tmp_path / "radio"
    summary = simulate({"nodes": 1, "slots": 20, "seed": 1, "preset": "lite"}, folder)
    summary |= {"snr_db": 5.0, "real_time": False, "warnings": ["No beacon was decoded."]}
    (folder / "summary.json").write_text(json.dumps(summary))
    (folder / "trace.parquet").unlink()
    (folder / "nodes/0/bridge.log").touch()
    return folder


def test_a_radio_run_is_reported_from_what_it_has(kiss, radio_run, no_pictures):
    assert kiss("report", radio_run).code == 0
    page = (radio_run / "report/report.html").read_text()
    for words in ("`kiss radio`", "SNR 5 dB", "No beacon was decoded.", 'id="weights-by-layer"'):
        assert words in page
    assert summarise(radio_run)["snr_db"] == 5
    with pytest.raises(InputError, match="is a run of `kiss radio`, which has no trace"):
        measure(radio_run)


def test_a_radio_run_that_was_cut_short_is_named(kiss, radio_run):
    (radio_run / "summary.json").unlink()
    (radio_run / "nodes/0" / FILE_NAME).unlink()
    assert kiss("report", radio_run).code == 0
    assert "stopped early" in (radio_run / "report/report.html").read_text()
    with pytest.raises(InputError, match="is a run of `kiss radio`, but holds no checkpoint"):
        open_checkpoint(radio_run)


def test_an_agents_failure_keeps_the_file_and_line_of_the_policy(start, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from node_agent import Policy\n"
        "class Mine(Policy):\n"
        "    def choose(self, observation, slot):\n"
        "        return 1 / 0\n"
    )
    run = start("run", "--policy=mine.py:Mine", "--nodes=1", "--slots=50")
    assert run.wait() == 1
    message = run.stderr.splitlines()[-1]
    assert "agent 0 failed" in message
    assert "ZeroDivisionError" in message
    assert "mine.py, line 4" in message


def test_the_launcher_warns_once_of_an_option_that_no_agent_read(start, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from node_agent import Action, Policy\n"
        "class Mine(Policy):\n"
        "    def __init__(self, context):\n"
        "        super().__init__(context)\n"
        "        self.gap = context.settings.options.get('gap')\n"
        "    def choose(self, observation, slot):\n"
        "        return Action.SENSE\n"
    )
    run = start(
        "run", *QUICK, "--policy=mine.py:Mine", "--set=options.gap=1", "--set=options.gapp=2"
    )
    assert run.wait() == 0, run.stderr
    assert run.stderr.count("has no effect") == 1
    assert "options.gapp has no effect: the policy never read it; did you mean 'gap'?" in run.stderr
