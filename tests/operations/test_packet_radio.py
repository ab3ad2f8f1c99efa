"""`--tnc` and `--pcap` on real daemons, with Direwolf's kissutil and with tshark."""

import random
import resource
import shutil
import signal
import socket
import subprocess
from collections import Counter
from contextlib import ExitStack, suppress
from typing import NamedTuple

import pyarrow.parquet as pq
import pytest

from kiss_base.capture.records import Direction
from kiss_base.capture.writer import capturing
from kiss_base.errors import InputError
from node_agent.application.dissector import Dissector
from node_agent.application.tnc.framing import Command, encode
from node_agent.traffic.arrivals_file import read_arrivals
from tests.processes import PATIENCE_S, Process, free_port, wait_until
from tests.wireshark import ax25, needs_tshark, tshark

ALOHA = ["--policy=eb-aloha", "--seed=1"]
REAL_TIME = "--slot-ms=10"


class Tnc(NamedTuple):
    agent: Process
    port: int


@pytest.fixture
def tnc(start, endpoint):
    def start_tnc(name, *flags):
        port = free_port()
        agent = start("agent", "--connect", endpoint, "--id", name, "--tnc", port, *ALOHA, *flags)
        agent.wait_for("agent started")
        return Tnc(agent, port)

    return start_tnc


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect_to(tnc):
            client = socket.create_connection(("127.0.0.1", tnc.port), PATIENCE_S)
            stack.enter_context(client)
            tnc.agent.wait_for("TNC client connected")
            return stack.enter_context(client.makefile("rwb"))

        yield connect_to


def send(client, frames):
    client.write(frames)
    client.flush()


def expect(client, frames):
    assert client.read(len(frames)) == frames


def stop(*processes):
    for process in processes:
        process.signal(signal.SIGTERM)
    assert [process.wait() for process in processes] == [0] * len(processes)


@pytest.mark.skipif(not shutil.which("kissutil"), reason="Debian's direwolf is not installed")
def test_kissutil_talks_to_kissutil(start, endpoint, tnc, tmp_path):
    start("emulator", "--bind", endpoint, "--nodes=2", REAL_TIME)
    lines = {"a": b"N0CALL-1>APRS,WIDE1-1:>from a ", "b": b"N0CALL-2>APRS:>from b "}
    with ExitStack() as stack:
        clients = {}
        for name in lines:
            node = tnc(name)
            (tmp_path / name).mkdir()
            command = ["kissutil", "-h", "127.0.0.1", "-p", str(node.port), "-o", tmp_path / name]
            client = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            clients[name] = stack.enter_context(client)
            stack.callback(client.kill)
            node.agent.wait_for("TNC client connected")
        for name, line in lines.items():
            send(clients[name].stdin, b"d 30\np 63\ns 10\n" + line + b"<0xc0><0xdb>!\n")

        def heard(name):
            return b"".join(file.read_bytes() for file in (tmp_path / name).iterdir())

        wait_until(lambda: heard("a") and heard("b"), "a frame at each kissutil")
    assert heard("b") == b"[0] " + lines["a"] + b"\xc0\xdb!\n"
    assert heard("a") == b"[0] " + lines["b"] + b"\xc0\xdb!\n"


def test_ackmode_answers_only_once_the_channel_has_carried_the_frame(start, endpoint, tnc, connect):
    a, b = tnc("a"), tnc("b")
    listener = connect(b)
    longest = random.Random(1).randbytes(4096)
    with socket.create_connection(("127.0.0.1", a.port), timeout=0.5) as sender:
        sender.sendall(encode(Command.ACKMODE, b"\x01\xc0" + longest))
        with pytest.raises(TimeoutError):
            sender.recv(1)
        start("emulator", "--bind", endpoint, "--nodes=2", "--set=channel.ack_loss=0.2", "--seed=1")
        sender.settimeout(PATIENCE_S)
        with sender.makefile("rb") as replies:
            expect(replies, bytes.fromhex("c0 0c 01 dbdc c0"))
    expect(listener, encode(Command.DATA, longest))


@needs_tshark
@pytest.mark.parametrize("encrypted", [False, True], ids=["clear", "encrypted"])
def test_captures_show_split_and_shared_frames_and_survive_a_kill(
    start, endpoint, tnc, connect, kiss, tmp_path, encrypted
):
    key = []
    if encrypted:
        assert kiss("keygen", "link").code == 0
        key = ["--link-key=keys/link.key_secret", "--set=application.clock_skew_s=0.1"]
    a, b = (tnc(name, f"--pcap={name}.pcapng", *key) for name in "ab")
    sender, listener = connect(a), connect(b)
    texts = [b"x" * 500, b"one", b"two"]  # three frames, of which the last is shared
    frames = b"".join(encode(Command.DATA, ax25("N0CALL", "CQ", text)) for text in texts)
    send(sender, frames)
    emulator = start("emulator", "--bind", endpoint, "--nodes=2", "--pcap=air.pcapng")
    expect(listener, frames)

    def has_all(name):
        with suppress(InputError):  # it has no packet yet
            return len(read_arrivals(tmp_path / f"{name}.pcapng").of("a")) == 3
        return False

    wait_until(lambda: all(map(has_all, ("a", "b", "air"))), "the frames to reach the files")
    for process in (a.agent, b.agent, emulator):
        process.signal(signal.SIGKILL)
        process.wait()

    fields = "frame.interface_name", "frame.packet_flags_direction", "ax25.pid", "data.data"
    for name, direction in {"a": 2, "b": 1, "air": 0}.items():
        rows = tshark(tmp_path / f"{name}.pcapng", *fields)
        assert {(sender, int(way, 0)) for sender, way, *_ in rows} == {("a", direction)}
        dissected = [bytes.fromhex(text) for *_, is_ax25, text in rows if is_ax25]
        if encrypted and name == "air":
            assert (len(rows), dissected) == (3, [])
            assert b"x" * 16 not in (tmp_path / "air.pcapng").read_bytes()
        else:
            assert (len(rows), dissected) == (5, texts)


@needs_tshark
def test_the_emulators_capture_has_every_delivered_frame_and_replays_exactly(
    start, endpoint, kiss, tmp_path
):
    flags = "--slots=300", REAL_TIME, "--out=first", "--pcap=first/air.pcapng"
    emulator = start("emulator", "--bind", endpoint, "--nodes=3", *flags)
    agents = [
        start("agent", "--connect", endpoint, "--id", name, *ALOHA, f"--pcap={name}.pcapng")
        for name in "abc"
    ]
    assert [process.wait() for process in (emulator, *agents)] == [0] * 4
    assert "no effect" not in agents[0].stderr
    delivered = deliveries(tmp_path / "first")
    rows = tshark(tmp_path / "first/air.pcapng", "frame.packet_id", "frame.interface_name")
    assert [(int(slot), sender) for slot, sender in rows] == delivered != []
    # Synthetic frames name no sender, so an agent knows only which are its own.
    own = tshark(tmp_path / "a.pcapng", "frame.packet_id", "frame.interface_name")
    heard = {int(slot) for slot, sender in own if sender == "unknown sender"}
    assert set() < heard <= {slot for slot, sender in delivered if sender != "a"}
    assert {sender for _, sender in own} == {"a", "unknown sender"}

    # Frames that never collided, and are sent as they arrive, get through in the same slots.
    number = {sender: str(n) for n, sender in enumerate(Counter(s for _, s in delivered))}
    again = [(slot - delivered[0][0], number[sender]) for slot, sender in delivered]
    replay = ["run", "--in-process", "--nodes=3", "--slots=300", "--policy=p-aloha"]
    replay += ["--set=p_aloha.p=1", "--set=traffic.file=first/air.pcapng"]
    for out, clock in {"by-slot": [], "by-time": ["--set=traffic.slot_ms=10"]}.items():
        done = kiss(*replay, *clock, "--out", out)
        assert done.code == 0, done.stderr
        assert deliveries(tmp_path / out) == again


def deliveries(folder):
    trace = pq.read_table(folder / "trace.parquet").to_pylist()
    return [(row["slot"], sender) for row in trace for sender in row["delivered"]]


def test_captures_that_cannot_grow_do_not_stop_the_network(start, endpoint, tnc, connect, tmp_path):
    paths = tmp_path / "air.pcapng", tmp_path / "a.pcapng"
    for path in paths:  # longer than the logs, which the limit on a file's size also binds
        with capturing(path, Dissector()) as earlier:
            for _ in range(50):
                earlier.add(bytes(2000), Direction.SENT, 0, sender="earlier")
    emulator = start("emulator", "--bind", endpoint, "--nodes=2", REAL_TIME, "--pcap", paths[0])
    a, b = tnc("a", "--pcap", paths[1]), tnc("b")
    sender, listener = connect(a), connect(b)
    emulator.wait_for("listening")
    for process, path in zip((emulator, a.agent), paths, strict=True):
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 50,) * 2)
    for text in (b"fills the disk", b"passes all the same"):
        send(sender, encode(Command.DATA, text))
        expect(listener, encode(Command.DATA, text))
        for process in (emulator, a.agent):
            process.wait_for("the capture has stopped, and the network goes on")
    stop(a.agent, emulator)
    for process, path in zip((emulator, a.agent), paths, strict=True):
        assert process.events("capture closed")[0]["left_out"] == 2
        assert not read_arrivals(path).warnings


def test_a_file_in_the_way_is_kept_and_no_run_folder_is_used_up(kiss, endpoint, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for command in ["emulator", "--out=run", "--bind"], ["agent", "--id=a", *ALOHA, "--connect"]:
        done = kiss(*command, endpoint, "--pcap=notes")
        assert done.code == 2
        assert "notes exists" in done.stderr
    assert (tmp_path / "notes").read_text() == "mine"
    assert not (tmp_path / "run").exists()


def test_a_queue_length_is_said_to_have_no_effect_on_a_tnc(kiss, endpoint):
    done = kiss("agent", "--id=a", "--connect", endpoint, "--tnc=0", "--set=application.queue=8")
    assert "application.queue has no effect" in done.stderr
    assert done.code == 2
