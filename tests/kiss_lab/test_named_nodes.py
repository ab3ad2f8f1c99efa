"""What a run says about an arrivals file, and the way from a capture to a trace."""

import json
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from channel_emulator.trace import read_records
from kiss_lab.runs.plan import plan_run
from tests.node_agent.traffic.captures import ethernet, pcap, timed

SEND_AT_ONCE = ["--policy=p-aloha", "--set=p_aloha.p=1", "--set=traffic.file=in.pcap"]
SLOT = "--set=traffic.slot_ms=10"


@pytest.fixture
def capture(tmp_path):
    (tmp_path / "in.pcap").write_bytes(pcap(timed(ethernet)))


def deliveries(folder):
    return {record.slot: record.delivered[0] for record in read_records(folder) if record.delivered}


@pytest.mark.usefixtures("capture")
@pytest.mark.parametrize("how", [["--in-process"], []], ids=["in one process", "as daemons"])
def test_a_capture_is_replayed_and_its_map_printed_once(kiss, how):
    run = kiss("run", *SEND_AT_ONCE, SLOT, "--nodes=2", "--slots=140", "--out=run", "--json", *how)
    assert run.code == 0, run.stderr
    assert deliveries(Path("run")) == {0: "0", 1: "1", 2: "0", 3: "1", 130: "0"}
    (line,) = [line for line in run.stderr.splitlines() if "10.0.0." in line]
    assert json.loads(line)["nodes"] == {
        "0": "02:00:00:00:00:07 (10.0.0.7)",
        "1": "02:00:00:00:00:03 (10.0.0.3)",
    }
    assert "warning" not in run.stderr
    assert "10.0.0." not in run.stdout


@pytest.mark.usefixtures("capture")
@pytest.mark.parametrize("node_id", ["1", "10.0.0.3"])
def test_an_agent_on_its_own_replays_a_capture(start, endpoint, tmp_path, node_id):
    emulator = start("emulator", "--bind", endpoint, "--nodes=1", "--slots=9", "--out=run")
    agent = start("agent", "--connect", endpoint, "--id", node_id, *SEND_AT_ONCE, SLOT)
    assert (agent.wait(), emulator.wait()) == (0, 0), agent.stderr
    assert deliveries(tmp_path / "run") == {1: node_id, 3: node_id}
    assert "02:00:00:00:00:03" in agent.stderr


@pytest.mark.usefixtures("capture")
@pytest.mark.parametrize("command", [["run"], ["agent", "--id=0"]])
def test_times_need_the_length_of_a_slot(kiss, endpoint, command):
    connect = ["--connect", endpoint] if "agent" in command else []
    refused = kiss(*command, *connect, *SEND_AT_ONCE)
    assert refused.code == 2
    assert "traffic.slot_ms is needed" in refused.stderr


@pytest.mark.parametrize(
    ("rows", "groups", "expected"),
    [
        ("0,0,1\n99,1,1", [{"nodes": 2}], []),
        ("100,0,1\n500,1,1", [{"nodes": 2}], ["2 of 2 frames are due after the run ends"]),
        ("0,0,1\n100,1,1", [{"nodes": 2}], ["1 of 2 frames is due after"]),
        ("0,0,1\n60,1,1", [{}, {"join": 40}], ["1 of 2 frames is due after"]),
        ("0,0,1\n60,1,1", [{}, {"leave": 60}], ["1 of 2 frames is due after"]),
        ("0,0,1\n0,5,3", [{}], ["3 of 4 frames are never sent"]),
        ("0,0,1", [{"nodes": 3}], ["no arrivals for 2 of the 3 nodes"]),
        ("0,0,0", [{}], ["no arrivals for 1 of the 1 node"]),
        ("0,0,3", [{}], ["2 of 3 frames are lost whatever the policy does"]),
        (
            "0,0,1",
            [{"traffic": {"kind": "saturated"}}, {}],
            ["1 of 1 frame is never sent", "no arrivals for 1"],
        ),
    ],
)
def test_frames_that_the_run_cannot_use_get_a_warning(tmp_path, rows, groups, expected):
    file = tmp_path / "arrivals.csv"
    file.write_text(f"slot,node,frames\n{rows}\n")
    groups = [{"traffic": {"file": str(file)}} | group for group in groups]
    with capture_logs() as logs:
        plan_run({"policy": "p-aloha", "slots": 100, "groups": groups})
    assert len(logs) == len(expected), logs
    for entry, start in zip(logs, expected, strict=True):
        assert entry["event"].startswith(start)
