import json
import tomllib

import numpy as np
import pytest

from kiss_lab import simulate
from kiss_lab.runs.plan import plan_run
from kiss_lab.settings.layers import read_scenario
from kiss_lab.settings.scenario_files import shipped
from kiss_lab.sweep.definition import Changes, read_definition
from kiss_lab.sweep.expansion import expand
from kiss_lab.train.network import CANDIDATES
from kiss_lab.train.site import read_site
from node_agent.methods.robust import weights
from tests.documents import examples

SHORT = ["--slots", 50, "--seed", 1, "--in-process", "--json"]
SCENARIO = 'name = "Zoë"\nnodes = 3\npreset = "lite"\npolicy = "kiss"\ntraffic = "medium"\n'


@pytest.mark.parametrize("name", shipped("scenario"))
def test_a_shipped_scenario_is_valid_and_described(name):
    assert plan_run(read_scenario(shipped("scenario")[name])).settings.description


@pytest.mark.parametrize("name", shipped("sweep"))
def test_a_shipped_sweep_is_valid_and_its_variants_differ(name):
    definition = read_definition(shipped("sweep")[name], Changes(seeds=1))
    for levels in definition.axes.values():
        del levels[1:]
    expanded = expand(definition)
    assert definition.description
    assert len(expanded.jobs) == len(definition.variants)


@pytest.mark.parametrize(("name", "start", "end"), [("joining", 20, 30), ("leaving", 30, 20)])
def test_the_dynamic_cases_change_one_node_at_a_time(name, start, end):
    plan = plan_run(read_scenario(shipped("scenario")[name]))
    present = [
        sum(join <= slot < (leave or plan.slots) for join, leave in plan.schedule.values())
        for slot in range(0, plan.slots, 500)
    ]
    assert (present[0], present[-1], len(set(present))) == (start, end, 11)


def test_scenarios_are_listed_printed_and_run_by_name(kiss, tmp_path):
    assert "20 nodes grow to 30" in kiss("scenarios").stdout
    listed = json.loads(kiss("scenarios", "--json").stdout)
    assert sum(name.startswith("ablation-") for name in listed["scenarios"]) == 6
    assert "variants" in tomllib.loads(kiss("scenarios", "--sweep", "joining").stdout)

    (tmp_path / "mine.toml").write_text(kiss("scenarios", "instantaneous").stdout)
    (tmp_path / "Instantaneous").mkdir()  # as an earlier --out would leave
    by_name = kiss("run", "Instantaneous", *SHORT).stdout
    assert json.loads(by_name)["nodes"] == 15
    assert by_name == kiss("run", "mine.toml", *SHORT).stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "instantanous"], "did you mean 'instantaneous'"),
        (["run", "aloha-q-switching"], "use `kiss sweep aloha-q-switching`"),
        (["run", "absent.toml"], "cannot read absent.toml"),
        (["run", "x" * 5000], "no file or shipped scenario"),
        (["scenarios", "joinig"], "did you mean 'joining'"),
    ],
)
def test_a_wrong_name_is_explained(kiss, arguments, cause):
    result = kiss(*arguments)
    assert result.code == 2
    assert cause in result.stderr


@pytest.mark.parametrize(
    "saved",
    [
        SCENARIO.encode("utf-8-sig"),
        SCENARIO.encode("utf-16"),
        SCENARIO.replace("\n", "\r\n").encode(),
        SCENARIO.replace("kiss", "KISS").replace("medium", "Medium ").encode(),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(saved, tmp_path):
    (tmp_path / "clean.toml").write_bytes(SCENARIO.encode())
    (tmp_path / "saved.toml").write_bytes(saved)
    clean, other = (
        plan_run(read_scenario(tmp_path / name) | {"seed": 1})
        for name in ("clean.toml", "saved.toml")
    )
    assert other == clean


def test_the_manuals_scenario_runs(kiss, tmp_path):
    (tmp_path / "example.toml").write_text(examples("scenarios.md", "toml")[0])
    summary = json.loads(kiss("run", "example.toml", *SHORT).stdout)
    assert [(group["name"], group["policy"]) for group in summary["groups"]] == [
        ("legacy", "eb-aloha"),
        ("learners", "kiss"),
    ]


def test_a_printed_scenario_finds_its_files_from_any_folder(kiss, tmp_path):
    name = "replayed-traffic"
    (tmp_path / "mine.toml").write_text(kiss("scenarios", name).stdout)
    assert read_scenario(tmp_path / "mine.toml") == read_scenario(shipped("scenario")[name])


@pytest.mark.slow
def test_sleeping_sensors_deliver_their_reports_at_the_first_try_and_fresher_than_tdma():
    """A quarter of the nodes, and of the period. TDMA's age is then (100 + 50) / 2."""
    quarter = {"nodes": 50, "slots": 3000, "traffic.period": 100, "robust.cycle": 100}
    summary = simulate(quarter | {"seed": 1}, scenario="sensors")
    assert summary["delivered_share"] >= 0.98
    assert 1 / (1 - summary["failure_rate"]) <= 1.1
    assert summary["age_mean"] < 75


def test_all_the_sensors_do_so_in_the_simulator():
    (network,) = read_site("sensors", {}).networks
    counts = network.play(np.tile(weights.read(weights.SHIPPED), (CANDIDATES, 1)), seed=1)
    delivered, queued, offered = (count[-1, :, 0].sum() for count in counts)
    assert offered == 200 * 6000 / 400
    assert delivered >= 0.98 * offered
    assert queued / delivered < 200 / 2  # TDMA's delay
