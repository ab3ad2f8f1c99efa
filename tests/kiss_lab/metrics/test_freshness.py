import math
from collections import defaultdict

import numpy as np
import pytest

from channel_emulator.trace import read_records
from kiss_lab import simulate, summarise
from kiss_lab.terminal.result import print_result
from tests.kiss_lab.metrics.test_measuring import won, written

NOT_SATURATED = "traffic.kind = 'poisson'\n"


def test_round_robin_has_an_age_of_half_its_round():
    summary = simulate({"policy": "tdma", "nodes": 20, "slots": 400, "seed": 1})
    assert (summary["age_mean"], summary["age_peak"]) == ((20 + 1) / 2, 20)


def test_aloha_has_an_age_of_e_times_the_nodes():
    summary = simulate({"policy": "p-aloha", "nodes": 20, "slots": 30_000, "seed": 1})
    # The exact value for 20 nodes is 2.5% lower, and three standard errors are 5.5%.
    assert summary["age_mean"] == pytest.approx(math.e * 20, rel=0.08)
    assert summary["age_peak"] == pytest.approx(math.e * 20, rel=0.08)


def test_an_overtaken_frame_is_no_news_and_a_silent_node_grows_old(tmp_path):
    first_half = [{"joined": ["0", "1"]}, {}, {}, {}]
    second_half = [won("0", delay=2), won("0", delay=5), {}, won("0", delay=1)]
    folder = written(tmp_path, first_half + second_half, NOT_SATURATED + "groups = [{}, {}]")
    sender, silent = summarise(folder)["groups"]
    assert (sender["age_mean"], sender["age_peak"]) == ((2 + 3 + 4 + 1) / 4, (4 + 4) / 2)
    assert (silent["age_mean"], silent["age_peak"]) == ((5 + 6 + 7 + 8) / 4, None)


def test_only_frames_that_fell_due_in_the_second_half_count(tmp_path):
    def arriving(node):
        return {"offered": 1, "offered_to": [node], "offered_each": [1]}

    slots = [
        {"joined": ["0", "1"]} | arriving("0"),  # due in the first half
        won("0", delay=2),
        {},
        {},
        won("0") | arriving("0"),  # due in the second half, and met before it
        arriving("0"),
        arriving("1"),  # has no deadline
        won("0", delay=3) | arriving("0"),  # one too late, and one never delivered
        won("1", delay=3),
        won("0") | arriving("0"),  # due after the run
    ]
    summary = summarise(written(tmp_path, slots, NOT_SATURATED + "groups = [{mac.deadline=2}, {}]"))
    assert [each["deadline_share"] for each in (summary, *summary["groups"])] == [
        1 / 3,
        1 / 3,
        None,
    ]


@pytest.fixture(scope="module")
def changing_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changing")
    groups = [
        {"nodes": 2, "traffic": {"rate": 0.2}, "mac": {"queue": 4}},
        {"nodes": 3, "traffic": {"rate": 0.01}, "join": 900, "join_every": 900, "leave": 4200},
    ]
    simulate({"policy": "eb-aloha", "groups": groups, "slots": 4500, "seed": 1}, folder)
    return folder


def test_ages_agree_with_a_plain_loop_over_the_slots(changing_run):
    age, ages, peaks = {}, defaultdict(list), defaultdict(list)
    for record in read_records(changing_run):
        before = age
        age = {node: before.get(node, 0) + 1 for node in {*age, *record.joined} - {*record.left}}
        age |= dict(zip(record.delivered, record.delays, strict=True))
        for node in age if record.slot >= 2250 else ():
            ages[node >= "2"].append(age[node])
            if age[node] <= before.get(node, 0):
                peaks[node >= "2"].append(before[node])
    for index, group in enumerate(summarise(changing_run)["groups"]):
        assert group["age_mean"] == pytest.approx(np.mean(ages[index]))
        assert group["age_peak"] == pytest.approx(np.mean(peaks[index]))


def test_the_terminal_shows_them_for_the_network_and_each_group(tmp_path, capsys):
    arrival = {"offered": 1, "offered_to": ["0"], "offered_each": [1]}
    slots = [{"joined": ["0", "1"]}, {}, arrival, won("0", delay=2)]
    settings = NOT_SATURATED + "channel.idle_slot = 0.25\ngroups = [{mac.deadline = 2}, {}]"
    print_result(summarise(written(tmp_path, slots, settings)), None, as_json=False)
    text = " ".join(capsys.readouterr().out.split())
    for part in ("in time 0.800 (", "deadlines 100% (", "age 3.0 (", "peak is 3.0)"):
        assert part in text
    assert text.endswith(
        "group 0 throughput in time 0.800 age 2.5 peak 3.0 deadlines met 100% group 1 age 3.5"
    )
