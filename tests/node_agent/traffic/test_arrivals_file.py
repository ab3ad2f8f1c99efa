import tracemalloc

import pytest

from kiss_base.errors import InputError
from kiss_lab.runners.in_process import Network
from kiss_lab.runs.plan import plan_run
from node_agent.traffic import arrivals_file
from node_agent.traffic.arrivals_file import read_arrivals
from node_agent.traffic.settings import TrafficSettings
from node_agent.traffic.sources import make_traffic

PLAIN = "slot,node,frames\n0,0,2\n1200,1,1\n"


def test_each_node_replays_its_own_rows(write):
    path = write("slot,node,frames\n5,1,1\n0,0,2\n5,1,1\n")
    layer = {"policy": "p-aloha", "p_aloha": {"p": 1}, "nodes": 3, "slots": 20, "mac": {"queue": 4}}
    network = Network(plan_run(layer | {"traffic": {"file": str(path), "period": 10}}))
    records = [network.step() for _ in range(20)]
    assert [(r.slot, *r.delivered, *r.delays) for r in records if r.senders] == [
        (start + slot, node, delay)
        for start in (0, 10)
        for slot, node, delay in [(0, "0", 1), (1, "0", 2), (5, "1", 1), (6, "1", 2)]
    ]


def test_a_replay_resumes_where_it_was_saved(write):
    settings = TrafficSettings(file=str(write("slot\n1\n3\n3\n")))
    first, second = (make_traffic(settings, None, "any") for _ in range(2))
    assert [first.arrivals(1) for _ in range(2)] == [0, 1]
    second.restore(first.save())
    assert [second.arrivals(1) for _ in range(3)] == [0, 2, 0]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        "sep=;\nSlot;Node ID;Frames\n0;0,00;2,0\n;;\n1 200;1;1\n",
        'Café traffic,,,\n\nnode,frames,slot,note\n0,2.0,0,é\n1,1,"1,200",\n'.encode("cp1252"),
        '# slot, node\n"slot", "node", "frames",\n0, 0, 2,\n1.2E+03, 1, 1,',
    ],
)
def test_spreadsheets_save_it_in_many_ways(write, content):
    arrivals = read_arrivals(write(content))
    assert {node: arrivals.of(node) for node in arrivals.by_node} == {"0": {0: 2}, "1": {1200: 1}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("0,0,1\n", "no header"),
        ("slot,node\n", "no arrivals"),
        ("slot,station,frames\n1,2,3\n", "'station' and none named node"),
        ("slot,node,packets\n1,2,3\n", "'packets' and none named frames"),
        ("slot,node,framse\n1,2,3\n", "'framse' and none named frames"),
        ("slot,frames,count\n1,2,3\n", "two columns"),
        (PLAIN + "-1,0,1\n", "line 4: slot '-1'"),
        (PLAIN + "1.5,0,1\n", "line 4: slot '1.5'"),
        (PLAIN + "#N/A,0,1\n", "line 4: slot '#N/A'"),
        (PLAIN + "1.200,0,1\n", "thousands mark"),
        (PLAIN + "1,200,0,1\n", "4 cells"),
        (PLAIN + "1,,1\n", "node '' is not an id"),
        (PLAIN + "1,0\n", "frames ''"),
        (PLAIN + "1,0,9999999\n", "to 1,000,000"),
        (PLAIN + "1,0," + "0" * 50 + "1\n", "frames"),
        (PLAIN + '1,0,"1\n', "line 4"),
        (b"PK\x03\x04\0", "save the sheet as CSV"),
        (b"\n" * (arrivals_file.MAX_LINES + 2), "limit of 1,000,000 rows"),
    ],
    ids=lambda value: repr(value)[-24:],
)
def test_what_cannot_be_read_for_certain_is_refused(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_arrivals(write(content))


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (PLAIN, ["--traffic=csv"], "needs traffic.file"),
        (PLAIN, ["--set=traffic.file=absent.csv"], "cannot read"),
        (PLAIN, ["--set=traffic.file=arrivals.csv", "--set=traffic.period=1200"], "period"),
        ("slot,node\n1,A\n", ["--set=traffic.file=arrivals.csv"], "names node A"),
    ],
)
def test_a_run_checks_its_file_before_it_starts(kiss, write, tmp_path, content, flags, cause):
    write(content)
    refused = kiss("run", "--policy=p-aloha", "--slots=1", "--out=run", *flags)
    assert refused.code == 2
    assert cause in refused.stderr
    assert not (tmp_path / "run").exists()


def test_other_columns_are_ignored_when_the_rest_is_clear(write):
    plain = read_arrivals(write("slot,node,length,Protocol\n4,1,1500,UDP\n"))
    assert (plain.of("1"), plain.warnings) == ({4: 1}, [])
    doubtful = read_arrivals(write("slot,node,Anzahl\n4,1,3\n"))
    assert doubtful.of("1") == {4: 1}
    assert "one frame, and these columns are ignored: Anzahl" in doubtful.warnings[0]


def test_an_id_that_is_an_address_still_finds_its_rows(write):
    arrivals = read_arrivals(write("slot,node\n1,10.0.0.7\n2,10.0.0.3\n"))
    assert arrivals.of("10.0.0.3") == arrivals.of("1") == {2: 1}


def test_slots_win_over_times_and_slot_ms_is_said_to_do_nothing(read):
    frames, arrivals = read("time,slot,node,frames,source\n0.5,3,a,2,10.0.0.7\n")
    assert frames == {"a": {3: 2}}
    assert "slot_ms has no effect" in arrivals.warnings[0]


def test_rows_for_every_node_are_held_once(write):
    path = write("slot\n" + "".join(f"{slot}\n" for slot in range(20_000)))
    layer = {"policy": "p-aloha", "slots": 10, "traffic": {"file": str(path)}}

    def peak(nodes):
        tracemalloc.start()
        try:
            Network(plan_run(layer | {"nodes": nodes}))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2) * 3 > peak(50)
