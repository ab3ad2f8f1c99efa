import tracemalloc
from collections import Counter

import numpy as np
import pytest

from channel_emulator.record import Outcome, SlotRecord
from channel_emulator.trace import TraceWriter, read_records
from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.metrics import METRICS, measure
from kiss_lab.metrics.recorded import read_recorded
from kiss_lab.metrics.streaming import Delays
from tests.documents import DOCS, examples

NOTHING = SlotRecord(0, Outcome.IDLE, 0, [], [], [], [], [], [], [], 0, [])


def jain_index(rates):
    return sum(rates) ** 2 / (len(rates) * sum(rate**2 for rate in rates))


def written(folder, slots, settings="seed = 1"):
    """A run folder whose slots have these fields."""
    folder.mkdir(exist_ok=True)
    (folder / "settings.toml").write_text(settings)
    with TraceWriter(folder) as trace:
        for slot, fields in enumerate(slots):
            trace.add(NOTHING._replace(slot=slot, **fields))
    return folder


def won(node, delay=1, **more):
    return dict(outcome=Outcome.SUCCESS, senders=[node], delivered=[node], delays=[delay], **more)


def test_every_figure_of_a_trace_worked_by_hand(tmp_path):
    first_half = [{"joined": ["a", "b", "gone"]}, won("gone"), {}, {}, {}, {"left": ["gone"]}]
    second_half = [
        won("a", delay=2, offered=3),
        {"outcome": Outcome.SUCCESS, "senders": ["b"], "empty": ["b"]},
        {"outcome": Outcome.COLLISION, "senders": ["a", "b"], "empty": ["b"]},
        {"dropped": ["a"], "missed": ["b"], "offered": 3},
        won("b", delay=10),
        won("a", delay=3),
    ]
    settings = "energy = {transmit = 3, sense = 2}\nchannel.idle_slot = 0.25"
    folder = written(tmp_path, first_half + second_half, settings)
    summary = measure(folder).summary
    assert {name: summary[name] for name in METRICS} == pytest.approx(
        {
            "throughput": 3 / 6,
            "time_throughput": 3 / 5.25,
            "fairness": 9 / 10,
            "fairness_whole_run": jain_index([2 / 12, 1 / 12, 1 / 5]),
            "fairness_short": None,
            "demand_fairness": None,
            "attempt_probability": 6 / 12,
            "failure_rate": 2 / 6,
            "slot_switch_rate": None,
            "collision_share": 1 / 6,
            "idle_share": 1 / 6,
            "empty_success_share": 1 / 6,
            "success_share": 4 / 6,
            "success_fairness": 1,
            "empty_attempt_share": 2 / 6,
            "missed_share": 1 / 12,
            "offered_load": 1,
            "delivered_share": 3 / 6,
            "drop_share": 1 / 4,
            "delay_mean": 5,
            "delay_p50": 3,
            "delay_p95": 10,
            "delay_p99": 10,
            "deadline_share": None,
            "age_mean": (1 + 2 + 3 + 4 + 5 + 1 + 7 + 8 + 9 + 10 + 1 + 2) / 12,
            "age_peak": (6 + 10 + 5) / 3,
            "energy_per_frame": (6 * 3 + 5 * 2) / 3,
            "slots_to_converge": None,
            "slots_to_converge_fairly": None,
            "nodes_present": 2,
        }
    )
    _, b, gone = summary["per_node"]
    assert (b["attempts"], b["delivered"], b["empty_successes"], b["failed"]) == (3, 1, 1, 1)
    assert (gone["slots_present"], gone["attempt_probability"]) == (0, None)


@pytest.fixture(scope="module")
def mixed_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    groups = [
        {"name": "q", "nodes": 6, "policy": "aloha-q", "aloha_q": {"frame": 7}},
        {"name": "q", "nodes": 3, "join": 100, "join_every": 1300},
        {"nodes": 3, "leave": 900, "leave_every": 1500, "traffic": {"kind": "medium"}},
    ]
    simulate({"policy": "eb-aloha", "groups": groups, "slots": 4501, "seed": 3}, folder)
    return folder


def test_arrays_agree_with_a_plain_loop_over_the_slots(mixed_run):
    present, last_sent = set(), {}
    switched, delays, short = [], [], []
    stay, wins = Counter(), Counter()
    for record in read_records(mixed_run):
        present = (present | set(record.joined)) - set(record.left)
        for node in set(record.senders) & set("012345"):
            if record.slot >= 2250:
                switched.append((record.slot - last_sent[node]) % 7 != 0)
            last_sent[node] = record.slot
        if record.slot >= 2250:
            delays += record.delays
            stay.update(present)
            wins.update(record.delivered)
            if record.slot % 100 == 49:
                short.append(jain_index([wins[node] / stay[node] for node in stay]))
                stay, wins = Counter(), Counter()

    summary = measure(mixed_run).summary
    assert 0 < summary["slot_switch_rate"] == np.mean(switched)
    assert summary["fairness_short"] == pytest.approx(np.mean(short))
    assert summary["delay_mean"] == pytest.approx(np.mean(delays))
    assert summary["delay_p95"] == np.percentile(delays, 95, method="inverted_cdf")


def test_figures_do_not_depend_on_where_the_trace_is_cut(mixed_run, monkeypatch):
    usual = measure(mixed_run)
    monkeypatch.setattr("channel_emulator.trace_segments.BATCH_SLOTS", 37)
    cut = measure(mixed_run)
    assert (cut.summary, cut.series) == (usual.summary, usual.series)


def test_groups_and_series_add_up(mixed_run):
    measured = measure(mixed_run, window=750)
    groups = measured.summary["groups"]
    assert [group["name"] for group in groups] == ["q", "q (1)", "group 2"]
    assert [group["slot_switch_rate"] is None for group in groups] == [False, True, True]
    total = sum(group["throughput"] for group in groups)
    assert total == pytest.approx(measured.summary["throughput"])

    series, nodes = measured.series.to_pydict(), measured.node_series.to_pylist()
    assert series["slots"] == [750] * 6 + [1]
    assert series["nodes_present"][-1] == 9
    assert series["fairness_so_far"][-1] == measured.summary["fairness_whole_run"]
    second = [row for row in nodes if row["slot"] == 750]
    assert {row["id"]: row["slots_present"] for row in second}["7"] == 100
    assert sum(row["throughput"] for row in second) == pytest.approx(series["throughput"][1])


@pytest.mark.parametrize(
    ("busy", "expected"),
    [
        (lambda slot: True, 0),
        (lambda slot: slot >= 1000, 1000),
        (lambda slot: not 1200 <= slot < 1500, 1500),
        (lambda slot: slot >= 3000, None),
        (lambda slot: False, None),
    ],
)
def test_slots_to_converge(busy, expected, tmp_path):
    slots = [won("a") if busy(slot) else {} for slot in range(4000)]
    slots[0] |= {"joined": ["a"]}
    found = measure(written(tmp_path, slots)).summary["slots_to_converge"]
    # A window that is nine tenths busy is already within 10%.
    assert found is None if expected is None else expected - 50 <= found <= expected


def test_long_delays_keep_four_digits():
    delays = Delays()
    delays.add(np.array([9999, 123_456, 123_490]))
    assert (delays.percentile(10), delays.percentile(50)) == (9999, 123_500)


def test_a_trace_with_no_slot(tmp_path):
    measured = measure(written(tmp_path, [], "slots = 5"))
    summary = measured.summary
    assert (summary["throughput"], summary["complete"], summary["per_node"]) == (0, False, [])
    assert measured.series.num_rows == measured.node_series.num_rows == 0


def test_memory_does_not_grow_with_the_slots(tmp_path):
    def peak(slots):
        rows = [{"joined": list("abcdefgh")}, *[won("a")] * slots]
        folder = written(tmp_path / str(slots), rows)
        tracemalloc.start()
        measure(folder)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(60_000) < 1.1 * peak(6000) + 100_000


def test_bad_settings_and_windows_are_refused(tmp_path):
    with pytest.raises(InputError, match="window"):
        measure(written(tmp_path / "a", [{}]), window=0)
    with pytest.raises(InputError, match=r"energy\.sense"):
        measure(written(tmp_path / "b", [{}], "energy.sense = 'much'"))


def test_the_manual_names_every_metric_and_its_example_runs(tmp_path, monkeypatch, capsys):
    page = (DOCS / "scenarios.md").read_text()
    assert [name for name in METRICS if f"`{name}`" not in page] == []
    monkeypatch.chdir(tmp_path)
    exec(examples("scenarios.md", "python")[0])
    assert "'slot': 3500, 'throughput': 1.0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "cycle"),
    [
        ("seed = 1", 240),
        ("schedule.cycle = 24\nrobust.cycle = 96", 24),
        ("policy = 'robust'\nschedule.cycle = 24\nrobust.cycle = 96", 96),
        ("schedule.cycle = 240\ngroups = [{}, {policy = 'robust', robust.cycle = 96}]", 96),
    ],
)
def test_pictures_are_folded_on_the_cycle_that_the_nodes_keep(tmp_path, settings, cycle):
    assert read_recorded(written(tmp_path, [], settings)).cycle == cycle
