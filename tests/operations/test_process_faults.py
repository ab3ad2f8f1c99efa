"""Real daemons that start out of order, die, freeze and collide."""

import json
import signal
import socket

import msgpack
import pytest

from channel_emulator.trace import read_records
from kiss_base.sockets import TRANSPORT_LIMIT_BYTES, bound, connected
from kiss_lab import simulate
from node_agent.checkpoint import FILE_NAME, read_checkpoint
from slot_protocol import Act, Join, Reason, Refused, decode_from_channel, encode
from tests.processes import PATIENCE_S, free_port, wait_until

IMPATIENT = "--set=emulator.timeout_s=2"


def stopped(process):
    process.signal(signal.SIGTERM)
    assert process.wait() == 0, process.stderr
    return process


def slots_saved(folder):
    return sum(read_checkpoint(folder / FILE_NAME).state["result_counts"])


def test_an_agent_with_no_channel_says_what_it_waits_for_and_joins_later(net):
    agent = net.agent("a")
    waiting = agent.wait_for("waiting for the channel to admit us")
    assert waiting["endpoint"] == net.endpoint
    assert "nothing answers" in waiting["cause"]
    emulator = net.emulator("--slots=50")
    assert (emulator.wait(), agent.wait()) == (0, 0)


def test_frozen_and_killed_agents_are_evicted_and_come_back(net, tmp_path):
    emulator = net.emulator("--nodes=3", "--out=run", IMPATIENT)
    assert emulator.wait_for("waiting for nodes")["want"] == 3
    keeping = "--state-dir=c", "--set=agent.checkpoint_s=0.1"
    _, frozen, killed = net.agent("a"), net.agent("b"), net.agent("c", *keeping)
    net.runs_with("abc")
    wait_until(lambda: (tmp_path / "c" / FILE_NAME).exists() and slots_saved(tmp_path / "c"), "c")

    frozen.signal(signal.SIGSTOP)
    killed.signal(signal.SIGKILL)
    killed.wait()
    saved = slots_saved(tmp_path / "c")
    net.runs_with("a")
    frozen.signal(signal.SIGCONT)
    assert net.agent("c", *keeping).wait_for("resumed")["slots"] == saved
    net.runs_with("abc")

    stopped(emulator)
    assert {event["node"] for event in emulator.events("node evicted")} >= {"b", "c"}
    records = list(read_records(tmp_path / "run"))
    assert [record.slot for record in records] == list(range(len(records)))
    assert records[-1].present == 3


def test_a_learner_outlives_its_emulator_whose_trace_still_opens(net, tmp_path):
    first = net.emulator("--runs=runs")
    agent = net.agent("a", "--policy=kiss", "--state-dir=a")
    net.runs_with("a", slots=300)
    (folder,) = (tmp_path / "runs").iterdir()
    flushed = wait_until(lambda: sum(1 for _ in read_records(folder)), "a flush")
    reached = net.status()["slot"]
    first.signal(signal.SIGKILL)
    first.wait()
    slots = [record.slot for record in read_records(folder)]
    assert slots == list(range(max(len(slots), flushed)))

    second = net.emulator("--runs=runs", "--json")
    net.runs_with("a")
    again = json.loads(stopped(second).stdout)["slots"]
    assert agent.events("rejoining")
    assert len(list((tmp_path / "runs").iterdir())) == 2

    (totals,) = stopped(agent).events("agent stopped")  # with its peer gone
    assert totals["slots"] == slots_saved(tmp_path / "a") >= reached + again - 1
    assert totals["updates"] > 0


def test_an_emulator_whose_agent_is_gone_stops_when_told(net):
    emulator, agent = net.emulator("--out=run", "--json"), net.agent("a")
    net.runs_with("a")
    agent.signal(signal.SIGKILL)
    assert json.loads(stopped(emulator).stdout)["slots"] >= 20


def test_the_second_of_anything_is_refused_and_the_first_goes_on(net, kiss, tmp_path):
    net.emulator()
    first = net.agent("a", "--state-dir=a")
    net.runs_with("a")
    twin = net.agent("a", "--state-dir=twin")
    for arguments, cause in [
        (("emulator", f"--bind={net.endpoint}", "--out=second"), "Address already in use"),
        (("agent", f"--connect={net.endpoint}", "--id=b", "--state-dir=a"), "another agent"),
    ]:
        done = kiss(*arguments)
        assert (done.code, cause in done.stderr) == (2, True)
    assert twin.wait() == 2
    assert "a live node already has this id" in twin.stderr
    assert not (tmp_path / "twin" / FILE_NAME).exists()
    assert not (tmp_path / "second").exists()
    net.runs_with("a")
    assert not first.events("rejoining")


def test_two_emulators_cannot_share_a_tcp_port(start, kiss):
    address = f"--bind=tcp://127.0.0.1:{free_port()}"
    start("emulator", address).wait_for("listening")
    done = kiss("emulator", address)
    assert (done.code, "Address already in use" in done.stderr) == (2, True)


def test_another_programs_ipc_socket_is_left_alone(kiss, endpoint):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(endpoint.removeprefix("ipc://"))
        other.listen()
        done = kiss("emulator", f"--bind={endpoint}")
    assert (done.code, "Address already in use" in done.stderr) == (2, True)


def test_bad_messages_are_counted_and_harm_no_node(net):
    emulator = net.emulator("--nodes=2", "--slots=500", "--json", "--set=emulator.timeout_s=600")
    net.agent("0", "--set=p_aloha.p=0.5")
    net.status()
    with connected(net.endpoint) as client:
        for _ in range(100):
            client.send(b"\xc1")
            client.send(msgpack.packb([1, "act", "soon"]))
            client.send_multipart([encode(Join("x", 1)), b"", encode(Act(0, True))])
            client.send(bytes(5000))
        client.send(msgpack.packb([2, "join", "x", 1]))
        assert client.poll(1000 * PATIENCE_S)
        assert decode_from_channel(client.recv()) == Refused(Reason.WRONG_VERSION)
        client.send(bytes(TRANSPORT_LIMIT_BYTES + 1))
        counts = net.status()["dropped_messages"]
    assert counts == {"malformed": 300, "oversized": 100, "wrong_version": 1}

    net.agent("1", "--set=p_aloha.p=0.5")
    assert emulator.wait() == 0
    calm = simulate({"nodes": 2, "slots": 500, "seed": 1, "policy": "p-aloha", "preset": "lite"})
    assert json.loads(emulator.stdout)["trace_sha256"] == calm["trace_sha256"]
    assert len(emulator.events("message dropped")) < 10


@pytest.mark.parametrize("size", [10, TRANSPORT_LIMIT_BYTES + 1])
def test_an_agent_survives_rubbish_and_saves_when_it_is_refused(net, tmp_path, size):
    with bound(net.endpoint) as channel:

        def next_join():
            assert channel.poll(1000 * PATIENCE_S)
            return channel.recv_multipart()[0]

        agent = net.agent("a", "--state-dir=a")
        channel.send_multipart([next_join(), bytes(size)])
        while agent.popen.poll() is None:  # past the limit, it has to connect anew
            if channel.poll(100):
                peer = next_join()
                for fields in ["welcome", 0, 0], ["feedback", 0, 5, None]:
                    channel.send_multipart([peer, msgpack.packb([1, *fields])])
                channel.send_multipart([peer, msgpack.packb([2, "refused", "wrong_version"])])
    assert agent.wait() == 2
    assert "protocol version" in agent.stderr
    assert slots_saved(tmp_path / "a") == 1
