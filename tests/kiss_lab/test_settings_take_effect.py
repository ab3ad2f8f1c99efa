"""A setting takes effect, is refused, or gets a warning that says why it cannot."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from kiss_base.seeds import random_stream
from kiss_lab import simulate
from kiss_lab.commands.daemon_options import read_settings
from kiss_lab.runs.folder import claim, to_toml
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.effects import describe_unused
from kiss_lab.settings.layers import gather, read_scenario, with_values
from kiss_lab.settings.scenario_files import shipped
from node_agent.traffic.sources import make_traffic

RELEASED = Path(__file__).parents[1] / "compatibility" / "0.1.0"
TWO_GROUPS = [{"nodes": 2}, {"nodes": 2, "traffic": {"sigma": 1.0}}]


def plan_of(settings):
    return plan_run(with_values({"seed": 1}, settings))


def stored(folder, settings):
    claim(folder, plan_of(settings).settings)
    return folder / "settings.toml"


def unused(plan, command="kiss run"):
    return describe_unused(plan.verdicts(command))


@pytest.mark.parametrize(
    ("old", "change"),
    [
        ({}, {"preset": "paper"}),
        ({"preset": "paper"}, {"preset": "turns"}),
        ({"preset": "lite", "learner.gamma": 0.7}, {"preset": "adaptive"}),
        ({"traffic": "medium"}, {"traffic.kind": "low"}),
        ({"traffic": "bursty"}, {"traffic.kind": "poisson"}),
        ({"traffic": "low", "traffic.sigma": 1.0}, {"traffic.kind": "bursty"}),
        ({"traffic": "medium"}, {"traffic.kind": "saturated"}),
        ({}, {"traffic.load": 0.2}),
        ({"policy": "tdma"}, {"policy": "kiss", "preset": "lite"}),
        ({"groups": [{"learner": {"gamma": 0.7}}, {"preset": "lite"}]}, {"preset": "paper"}),
        ({"traffic": "medium", "groups": TWO_GROUPS}, {"traffic.kind": "low"}),
    ],
    ids=str,
)
def test_a_change_over_a_stored_run_is_as_over_the_call_that_made_it(old, change, tmp_path):
    file = stored(tmp_path, old)
    again = plan_run(gather(file, change))
    assert again.nodes == plan_run(with_values(with_values({}, old), change)).nodes
    assert again.nodes != plan_run(gather(file)).nodes
    assert unused(again) == []


def test_the_environment_and_set_change_a_stored_preset(kiss, tmp_path, monkeypatch):
    file = stored(tmp_path / "old", {"nodes": 1, "slots": 5, "traffic": "medium"})
    monkeypatch.setenv("KISS_PRESET", "lite")
    assert kiss("run", file, "--set", "traffic=low", "--in-process", "--out", "new").code == 0
    new = tomllib.loads((tmp_path / "new" / "settings.toml").read_text())
    assert (new["mac"]["pacing"]["enabled"], new["traffic"]["load"]) == (False, 0.1)


def test_a_policy_file_brings_its_rules_over_a_stored_run(tmp_path):
    model = str(next(RELEASED.rglob("*.onnx")))
    fresh = plan_of({"policy": model}).settings
    file = stored(tmp_path, {"preset": "paper" if fresh.mac.pacing.enabled else "turns"})
    again = plan_run(gather(file, {"policy": model}))
    assert (again.settings.mac, again.settings.network) == (fresh.mac, fresh.network)
    flipped = plan_of({"policy": model, "mac.pacing.enabled": not fresh.mac.pacing.enabled})
    assert "was made with mac.pacing.enabled" in flipped.changed_pacing()[0]


def test_a_policy_files_name_may_start_with_a_space(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / " a.onnx").write_bytes(next(RELEASED.rglob("*.onnx")).read_bytes())
    assert plan_of({"policy": " a.onnx"}).settings.policy == str(tmp_path / " a.onnx")


def test_a_written_scenario_keeps_a_value_that_equals_its_presets(tmp_path):
    (tmp_path / "s.toml").write_text('preset = "paper"\nlearner.gamma = 0.95')
    assert plan_run(gather(tmp_path / "s.toml", {"preset": "turns"})).settings.learner.gamma == 0.95


@pytest.mark.parametrize("name", shipped("scenario"))
def test_a_shipped_scenario_and_its_stored_form_are_one_run_with_no_warning(name, tmp_path):
    plan = plan_run(read_scenario(shipped("scenario")[name]))
    claim(tmp_path, plan.settings)
    again = plan_run(read_scenario(tmp_path / "settings.toml"))
    assert again.nodes == plan.nodes
    assert again.settings.model_dump() == plan.settings.model_dump()
    assert unused(plan) == unused(again) == []


@pytest.mark.parametrize("run", ["run", "killed"])
def test_a_released_run_reads_as_if_taken_literally(run):
    file = RELEASED / run / "settings.toml"
    assert plan_run(read_scenario(file)).nodes == plan_run(tomllib.loads(file.read_text())).nodes


def test_a_preset_edited_inside_a_stored_file_is_reported(tmp_path):
    file = stored(tmp_path, {})
    file.write_text(file.read_text().replace('"adaptive"', '"paper"'))
    assert "preset has no effect" in unused(plan_run(gather(file)))[0]


def test_a_nodes_own_file_takes_a_new_preset(tmp_path):
    own = plan_of({"preset": "lite", "learner.gamma": 0.7}).nodes[0].settings
    (tmp_path / "node.toml").write_text(to_toml(own.model_dump(mode="json")))
    settings, _ = read_settings("kiss agent", tmp_path / "node.toml", {"preset": "paper"}, (), None)
    assert (settings.network.width, settings.learner.gamma) == (64, 0.7)


def test_a_load_alone_gives_plain_poisson_arrivals():
    traffic = plan_of({"nodes": 2, "traffic.load": 4}).nodes[0].settings.traffic
    source = make_traffic(traffic, random_stream(1, "0", "traffic"), "0")
    counts = [source.arrivals(1) for _ in range(20_000)]
    assert traffic.kind == "poisson"
    assert (np.mean(counts), np.var(counts)) == pytest.approx((2, 2), rel=0.04)


def test_a_group_that_only_shapes_its_arrivals_keeps_its_share(tmp_path):
    settings = {"traffic": "medium", "groups": TWO_GROUPS}
    for plan in (plan_of(settings), plan_run(gather(stored(tmp_path, settings)))):
        traffic = [node.settings.traffic for node in plan.nodes]
        assert sum(each.rate for each in traffic) == pytest.approx(0.3)
        assert [each.sigma for each in traffic] == [0.5, 0.5, 1.0, 1.0]


@pytest.mark.parametrize(
    ("key", "value", "beside", "cause"),
    [
        ("traffic.load", 0.2, {"traffic": "saturated"}, "saturated"),
        ("traffic.load", 0.2, {"traffic.rate": 0.1}, "traffic.rate"),
        ("traffic.sigma", 1, {}, "saturated"),
        ("traffic.correlation", 0.5, {"traffic": "poisson"}, "sigma is 0"),
        ("traffic.kind", "low", {"traffic.load": 0.5}, "names a load"),
        ("traffic.period", 9, {"traffic": "low"}, "not csv"),
        ("traffic.jitter", 9, {"traffic": "low"}, "not periodic"),
        ("traffic.load", 0.2, {"traffic": "periodic"}, "not random"),
        ("mac.keep", "newest", {}, "saturated"),
        ("learner.gamma", 0.9, {"policy": "tdma"}, "tdma"),
        ("learner.gamma", 0.9, {"learner.updates": 0}, "updates is 0"),
        ("preset", "paper", {"policy": "eb-aloha"}, "eb-aloha"),
        ("eb_aloha.window", 8, {}, "kiss"),
        ("mac.pacing.gain", 0.1, {"preset": "lite"}, "enabled is false"),
        ("reward.early", -1, {"preset": "paper"}, "enabled is false"),
        ("reward.grace", 40, {}, "reward.late"),
        ("channel.interference.burst_slots", 5, {}, "duty is 0"),
        ("energy.sleep", 0.1, {"mac.sensing": "frames"}, "not none"),
        ("energy.sense", 0.1, {"groups": [{"mac": {"sensing": "none"}}]}, "no node listens"),
        ("channel.false_alarm", 0.1, {"mac.sensing": "frames"}, "sounds idle"),
        ("mac.sensing", "frames", {"policy": "tdma"}, "never listens"),
        ("learner.tau", 0.9, {"preset": "schedule"}, "learner.gamma is 0"),
        ("schedule.cycle", 24, {}, "formulation paced"),
        ("robust.cycle", 96, {"preset": "schedule"}, "policy kiss"),
        ("network.width", 8, {"preset": "robust", "robust.predictor": False}, "predictor is false"),
        ("bridge.threshold_db", 3, {}, "kiss run"),
        ("emulator.on_timeout", "evict", {}, "kiss run"),
        ("policy", "tdma", {"groups": [{"policy": "kiss"}]}, "every group"),
        ("groups.0.tdma.frame", 4, {"groups": [{}]}, "kiss"),
        ("groups.0.leave_every", 4, {"groups": [{}]}, "leave"),
    ],
)
def test_a_setting_with_no_effect_is_named_with_the_cause(key, value, beside, cause):
    (warning,) = unused(plan_of(beside | {key: value}))
    assert warning.startswith(f"{key} has no effect")
    assert cause in warning


def test_a_group_that_never_joins_is_reported():
    plan = plan_of({"slots": 10, "groups": [{}, {"join": 10}]})
    assert unused(plan) == ["groups.1 has no effect: it joins after the run's last slot"]


def test_a_setting_that_one_group_reads_is_in_use():
    groups = [{"policy": "eb-aloha"}, {}]
    assert unused(plan_of({"groups": groups, "eb_aloha.window": 8, "learner.gamma": 0.9})) == []


@pytest.mark.parametrize(
    ("command", "assignment"),
    [
        ("kiss agent", "channel.frame_loss=0.1"),
        ("kiss emulator", "learner.gamma=0.9"),
        ("kiss bridge", "bridge.frame_bytes=64"),
        ("an access point", "policy=tdma"),
    ],
)
def test_a_daemon_warns_but_not_of_a_stored_file_or_for_a_launcher(command, assignment, tmp_path):
    file = stored(tmp_path, {"policy": "eb-aloha", "eb_aloha.window": 8, "channel.ack_loss": 0.1})
    assert read_settings(command, file, {}, [], None)[1] == []
    assert read_settings(command, file, {}, [assignment], 1)[1] == []
    warning = f"{assignment.partition('=')[0]} has no effect: not used by {command}"
    assert read_settings(command, file, {}, [assignment], None)[1] == [warning]


def test_an_emulator_judges_by_the_radios_of_all_its_groups(tmp_path):
    file = tmp_path / "site.toml"
    file.write_text("energy = {sleep = 0.1, sense = 1}\ngroups = [{}, {mac.sensing = 'none'}]")
    assert read_settings("kiss emulator", file, {}, [], None)[1] == []


def test_the_user_is_not_warned_of_a_shipped_scenarios_own_settings(kiss, capsys):
    kiss("--version")  # sets up the logs
    simulate({"slots": 5, "policy": "tdma"}, scenario="steady-state")
    assert capsys.readouterr().err == ""
    simulate({"slots": 5, "policy": "tdma", "preset": "paper"}, scenario="steady-state")
    assert "preset has no effect" in capsys.readouterr().err


def test_a_run_warns_on_standard_error(kiss):
    flags = ["--policy", "tdma", "--set", "learner.gamma=0.9", "--set", "options.windw=3"]
    result = kiss("run", "--in-process", "--slots", 5, "--json", *flags)
    assert (result.code, json.loads(result.stdout)["complete"]) == (0, True)
    assert "learner.gamma has no effect" in result.stderr
    assert result.stderr.count("options.windw has no effect") == 1
