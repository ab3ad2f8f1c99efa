import json

import pytest

from kiss_base.errors import InputError
from kiss_lab import simulate
from kiss_lab.runs.plan import plan_run
from node_agent.policies.table import LAST_SLOTS, read_table
from node_agent.types import Action, Observation


def table(row=(0, 0, 1), **changes):
    return {
        "format": "kiss-table",
        "format_version": 1,
        "retries_from": [0],
        "idle_from": [0, 1, 3],
        "with_frame": {last: [list(row)] for last in LAST_SLOTS},
        "without_frame": dict.fromkeys(LAST_SLOTS, 0),
    } | changes


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content, indent=1)
        (tmp_path / "table.json").write_text(text, encoding, newline="\r\n")
        return tmp_path / "table.json"

    return save


def test_waiting_three_slots_sends_in_every_fourth(saved):
    summary = simulate({"policy": str(saved(table())), "nodes": 1, "slots": 400, "seed": 1})
    assert summary["throughput"] == 0.25


def test_a_flat_table_is_slotted_aloha(saved):
    policy = str(saved(table([0.2] * 3)))
    summary = simulate({"policy": policy, "nodes": 5, "slots": 6000, "seed": 1})
    assert summary["throughput"] == pytest.approx(0.8**4, abs=0.03)


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (Observation(1, 0, 0, 0, Action.SENSE), 0.01),
        (Observation(1, 1, 1, 2.99, Action.SENSE), 0.12),
        (Observation(1, -1, 2, 3, Action.SENSE), 0.26),
        (Observation(1, -1, 900, 0, Action.TX), 0.34),
        (Observation(0, 1, 0, 0, Action.SENSE), 0.6),
    ],
)
def test_each_state_has_its_own_cell(saved, observation, expected):
    cells = {
        last: [[(10 * index + 3 * row + column) / 100 for column in (1, 2, 3)] for row in (0, 1)]
        for index, last in enumerate(LAST_SLOTS)
    }
    empty = dict(zip(LAST_SLOTS, (0.5, 0.6, 0.7, 0.8), strict=True))
    path = saved(table(retries_from=[0, 2], with_frame=cells, without_frame=empty))
    assert read_table(path).transmit_probability(observation) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_reads_the_same_however_it_is_saved(saved, encoding):
    clean = read_table(saved(table()))
    assert read_table(saved(clean.to_json(), encoding)) == clean


def test_a_node_takes_the_tables_rules_unless_told_otherwise(saved):
    policy = str(saved(table(mac={"max_retries": 3, "queue": 2}, reward={"grace": 7})))
    node = plan_run({"policy": policy, "mac": {"queue": 5}}).nodes[0].settings
    assert (node.mac.max_retries, node.mac.queue, node.reward.grace) == (3, 5, 7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not valid JSON"),
        ("[]", "not a lookup table"),
        pytest.param("[" * 100_000, "too deeply", id="deep"),
        pytest.param(" " * 1_000_001, "larger than the limit", id="large"),
        ('{"idle_from": [0], "idle_from": [0]}', "appears twice"),
        (table(format_version=2), "format_version 2"),
        (table(idle_form=[0]), "did you mean 'idle_from'"),
        (table(idle_from=[1, 2, 3]), "idle_from: must start at 0"),
        (table(idle_from=[0, 2, 2]), "idle_from: must start at 0 and rise"),
        (table(idle_from=[0, 2]), "1 rows .* of 2 values"),
        (table([0, 0, 1.5]), r"with_frame\.idle\.0\.2: must be less than or equal to 1"),
        (table([0, 0, float("nan")]), r"with_frame\.idle\.0\.2"),
        (table([0, 0, True]), r"with_frame\.idle\.0\.2"),
        (table(without_frame={"idle": 0}), "need an entry 'success'"),
        (table(mac={"max_retries": -1}), r"mac\.max_retries"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(saved(content))
