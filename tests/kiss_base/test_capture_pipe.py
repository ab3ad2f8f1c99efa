"""`--pcap` into a pipe, as for Wireshark."""

import os
import subprocess

import pytest
from structlog.testing import capture_logs

from kiss_base.capture import pipe
from kiss_base.capture.pcapng import SECTION_HEADER
from kiss_base.capture.records import Contents, Direction
from kiss_base.capture.writer import capturing
from kiss_base.errors import InputError
from node_agent.traffic.arrivals_file import read_arrivals
from tests.processes import KISS, PATIENCE_S, wait_until
from tests.wireshark import needs_tshark


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    return tmp_path / "pipe"


def reader(fifo):
    return os.fdopen(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0)


def dissect(frame, now):
    return Contents()


def test_each_reader_of_a_named_pipe_gets_a_whole_capture(fifo, tmp_path):
    def read(capture, file):
        capture._background.wait()
        (tmp_path / "copy").write_bytes(file.read())
        arrivals = read_arrivals(tmp_path / "copy")
        return [own[0] for own in arrivals.addresses.values()]

    with capturing(fifo, dissect) as capture:
        for slot, senders in enumerate(["ab", "bc"]):
            for sender in senders:  # while nobody reads
                capture.add(b"x", Direction.SENT, slot, sender=sender)
            capture.flush()
            with reader(fifo) as file:
                assert read(capture, file) == list(senders)
            capture.flush()
            capture._background.wait()
        with reader(fifo) as file:  # Wireshark waits for the header, even on a silent channel
            capture.flush()
            capture._background.wait()
            assert file.read().startswith(SECTION_HEADER)
            with pytest.raises(InputError, match="another daemon"), capturing(fifo, dissect):
                pass


@pytest.mark.parametrize("is_open", [False, True], ids=["no reader", "a stalled reader"])
def test_a_reader_holds_up_neither_the_node_nor_its_exit(fifo, monkeypatch, is_open):
    monkeypatch.setattr(pipe, "LAST_WAIT_S", 0.1)
    with reader(fifo) as file:
        if not is_open:
            file.close()
        with capture_logs() as logs, capturing(fifo, dissect) as capture:
            for slot in range(200):
                capture.add(bytes(2000), Direction.SENT, slot, sender="a")
                capture.flush()
    assert logs[-2]["cause"] == "nobody reads the pipe"
    assert logs[-1]["left_out"] > 100


@needs_tshark
def test_standard_output_carries_the_capture_alone(start, endpoint, tmp_path):
    def piped(*arguments):
        script = '"$@" --pcap - | tshark -n -r - -T fields -e frame.packet_id'
        return start(*arguments, command=["bash", "-o", "pipefail", "-c", script, "-", *KISS])

    emulator = piped("emulator", "--bind", endpoint, "--slots=20")
    agent = piped("agent", "--connect", endpoint, "--id=a", "--policy=p-aloha", "--set=p_aloha.p=1")
    for daemon in emulator, agent:
        assert daemon.wait() == 0, daemon.stderr
        assert daemon.stdout.split() == [str(slot) for slot in range(20)]
    assert "throughput  1.000" in emulator.stderr
    assert not (tmp_path / "-").exists()


def test_the_network_outlives_the_reader_of_standard_output(start, endpoint):
    command = [*KISS, "emulator", "--bind", endpoint, "--slots=20", "--pcap=-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as emulator:
        emulator.stdout.close()
        start("agent", "--connect", endpoint, "--id=a", "--policy=p-aloha")
        assert emulator.wait(PATIENCE_S) == 0
        assert b"the capture has stopped, and the network goes on" in emulator.stderr.read()


def test_a_terminal_is_spared_the_capture(terminal, endpoint):
    shown = terminal(*KISS, "emulator", "--bind", endpoint, "--pcap=-")
    wait_until(lambda: "wireshark -k -i -" in shown.text, "the refusal")
