"""When nearly all transmissions fail, every result and log says so."""

import json

import pytest
from structlog.testing import capture_logs

from kiss_base.collapse import CollapseWatch
from kiss_base.logs import configure_logs
from kiss_lab import simulate, summarise

BLIND = {"policy": "pseudo-bayesian", "nodes": 30, "slots": 1200, "seed": 1}
FLAGS = "--policy=p-aloha", "--set=p_aloha.p=0.5", "--slots=1200"
COLLAPSE = "collapse: nearly all transmissions fail"


@pytest.mark.parametrize(
    ("settings", "cause", "advised"),
    [
        ({"mac.sensing": "frames"}, "hear too little of one another (mac.sensing=frames)", True),
        ({"channel.missed_detection": 1}, "(channel.missed_detection)", True),
        ({"channel.hidden": [[node] for node in range(30)]}, "(channel.hidden)", True),
        ({"policy": "p-aloha", "p_aloha.p": 0.1, "mac.sensing": "none"}, "too often", True),
        ({"policy": "p-aloha", "channel.frame_loss": 0.9}, "lone transmissions", False),
    ],
    ids=str,
)
def test_a_summary_names_the_cause_and_claims_no_convergence(settings, cause, advised):
    summary = simulate(BLIND | settings)
    (warning,) = summary["warnings"]
    assert warning.startswith("The channel collapsed")
    assert cause in warning
    assert ("--preset robust" in warning) == advised
    assert (summary["slots_to_converge"], summary["slots_to_converge_fairly"]) == (None, None)


def test_aloha_at_its_best_has_not_collapsed():
    summary = simulate(BLIND | {"policy": "p-aloha"})
    assert summary["failure_rate"] > 0.6
    assert (summary["warnings"], summary["slots_to_converge"] is None) == ([], False)


def test_one_group_can_collapse_alone():
    owner = {"policy": "tdma", "tdma": {"frame": 2, "slots": [0]}}
    rivals = owner | {"name": "rivals", "nodes": 2, "tdma": {"frame": 2, "slots": [1]}}
    (warning,) = simulate({"slots": 400, "groups": [owner, rivals]})["warnings"]
    assert warning.startswith("The group 'rivals' collapsed")


def test_nodes_that_run_the_advised_preset_get_other_advice(tmp_path):
    simulate(BLIND | {"mac.sensing": "none"}, tmp_path)
    settings = tmp_path / "settings.toml"
    settings.write_text(settings.read_text().replace('"pseudo-bayesian"', '"robust"'))
    (warning,) = summarise(tmp_path)["warnings"]
    assert "--preset" not in warning
    assert "kiss train" in warning


@pytest.mark.slow
def test_the_result_and_the_report_say_so(kiss, tmp_path):
    result = kiss("run", *FLAGS, "--seed=1", "--in-process", "--out=run").stdout
    assert "The channel collapsed" in result
    assert "converge" not in result
    assert kiss("report", "run").code == 0
    page = (tmp_path / "run/report/report.html").read_text()
    assert '<p class="notice">The channel collapsed' in page
    assert "<small>collapsed</small>" in page


@pytest.mark.slow
def test_a_sweep_names_the_cases_even_from_an_earlier_releases_runs(kiss, tmp_path):
    (tmp_path / "s.toml").write_text("seeds = 2\ngrid.nodes = [2, 8]")
    command = "sweep", "s.toml", "--set=policy=p-aloha", *FLAGS[1:], "--jobs=1", "--out=sweep"
    named = "2 runs (nodes=8): The channel collapsed"
    assert f"Warning: in {named}" in kiss(*command).stdout

    for path in tmp_path.glob("sweep/finished/*"):
        result = json.loads(path.read_text())
        result["summary"]["slots_to_converge"] = 0
        path.write_text(json.dumps(result | {"warnings": []}))
    again = json.loads(kiss(*command, "--json").stdout)
    assert (again["reused"], named in again["warnings"][0]) == (4, True)
    assert [row["nodes"] for row in again["results"] if row["metric"] == "slots_to_converge"] == [2]
    assert kiss("report", "sweep").code == 0
    assert f"In {named}" in (tmp_path / "sweep/report/report.html").read_text()


def test_each_daemon_says_so_from_what_it_knows(start, endpoint):
    hidden = "--set=channel.hidden=[[1],[2]]"
    emulator = start("emulator", f"--bind={endpoint}", "--nodes=3", "--slots=400", hidden)
    common = "agent", f"--connect={endpoint}", "--policy=p-aloha", "--seed=1"
    agents = [
        start(*common, "--id=0", "--set=p_aloha.p=0.5"),
        start(*common, "--id=1", "--set=p_aloha.p=1"),
        start(*common, "--id=2", "--set=p_aloha.p=0.8", "--set=mac.sensing=none"),
    ]
    causes = ["Most slots are spoilt", "", "mac.sensing is none", "channel.hidden"]
    for daemon, cause in zip([*agents, emulator], causes, strict=True):
        assert daemon.wait() == 0, daemon.stderr
        if cause:
            (event,) = daemon.events(COLLAPSE)
            assert cause in event["cause"]
            assert "--preset robust" in event["advice"]


def test_a_watch_waits_out_the_start_repeats_rarely_and_notes_the_end():
    configure_logs()
    totals = [10**6, 10**6, 0]  # from before the watch began
    watch = CollapseWatch(lambda: totals, lambda *_: ("cause", "advice"))

    def after(now, *stretch):
        totals[:] = map(sum, zip(totals, stretch, strict=True))
        with capture_logs() as events:
            watch.tick(now)
        return [event["event"] for event in events]

    assert after(0, 500, 500, 0) == []
    assert after(1, 1500, 500, 400) == []
    assert after(2, 5000, 99, 0) == []
    assert after(3, 1, 1, 0) == [COLLAPSE]
    assert after(4, 2000, 500, 0) == []
    assert after(70, 2000, 500, 0) == [COLLAPSE]
    assert after(71, 2000, 500, 200) == ["the collapse is over"]
    assert after(72, 2000, 500, 200) == []
