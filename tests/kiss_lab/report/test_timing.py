"""Reports of periodic traffic, deadlines, late feedback and told baselines."""

import pytest

from kiss_lab import simulate
from kiss_lab.report import plot_sweep, write_report
from kiss_lab.report.schedule_figure import schedule_forming
from kiss_lab.sweep import run_sweep

SENSORS = """
slots = 200
channel.idle_slot = 0.1
mac.deadline = 12
traffic = {kind = "periodic", period = 30}
groups = [{name = "a", policy = "tdma"}, {name = "b", policy = "dcf"}]
"""
LABELS = ("Throughput in time", "Deadlines met", "Mean age")


def test_a_runs_report_has_the_timing_of_each_group_and_marks_a_told_one(tmp_path):
    (tmp_path / "s.toml").write_text(SENSORS)
    simulate({"seed": 1}, tmp_path / "run", scenario=tmp_path / "s.toml")
    page = write_report(tmp_path / "run").read_text()
    by_group = page[page.index("<summary>Groups") : page.index("All metrics")]
    for label in LABELS:
        assert f"<dt>{label}" in page
        assert label in by_group
    assert "tdma (told N)" in by_group
    assert "dcf (told N)" not in page


def test_a_sweep_leads_with_its_timing(kiss, tmp_path):
    (tmp_path / "s.toml").write_text(f"seeds = 1\n[base]{SENSORS}")
    heads = kiss("sweep", "s.toml", "--out=out", "--jobs=1").stdout.splitlines()[1].split()
    assert {"time_throughput", "age_mean", "deadline_share"} <= set(heads)
    page = write_report(tmp_path / "out")
    assert "a (told N)" in page.read_text()
    assert "b (told N)" not in page.read_text()
    figure = page.with_name("timing.svg").read_text()
    assert all(label in figure for label in LABELS)


def test_along_an_axis_of_policies_only_the_told_one_is_marked(tmp_path):
    sweep = {"base": {"slots": 20}, "grid": {"policy": ["tdma", "dcf"]}}
    figure = plot_sweep(run_sweep(sweep, tmp_path, seeds=1, jobs=1))
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == [
        "tdma (told N)",
        "dcf",
    ]
    assert not any("told" in text.get_text() for box in figure.legends for text in box.get_texts())


@pytest.mark.parametrize(("preset", "cycle"), [("robust", 48), ("schedule", 144)])
def test_late_feedback_is_folded_on_the_cycle_that_the_nodes_keep(tmp_path, preset, cycle):
    late = {"preset": preset, f"{preset}.cycle": 48, "channel.feedback_delay": 2}
    summary = simulate(late | {"nodes": 2, "slots": 20, "seed": 1}, tmp_path)
    assert f"one cycle of {cycle} slots" in schedule_forming(tmp_path, summary).caption
