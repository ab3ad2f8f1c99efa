"""What `--pcap` writes, and how it copes with the disk."""

import errno
import os
import subprocess
import threading
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from kiss_base.capture import file as capture_file
from kiss_base.capture import pcapng, writer
from kiss_base.capture.records import Contents, Direction, Kind, Packet
from kiss_base.capture.writer import capturing
from kiss_base.errors import InputError
from node_agent.traffic.arrivals_file import read_arrivals
from tests.processes import PATIENCE_S
from tests.wireshark import ax25, needs_tshark, tshark, udp

CONTENTS = {
    b"shared": Contents(
        "b",
        [
            Packet(Kind.IP, udp("10.0.0.2", "10.0.0.1", b"four")),
            Packet(Kind.IP, udp("fd00::2", "fd00::1", b"six")),
        ],
    ),
    b"radio": Contents("a", [Packet(Kind.AX25, ax25("N0CALL", "CQ", b"hello"))]),
    b"piece": Contents("b"),
}


def dissect(frame, now):
    return CONTENTS.get(frame, Contents())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "air.pcapng"


def write(path, *slots, sender="a"):
    with capturing(path, dissect) as capture:
        for slot in slots:
            capture.add(b"x" * 50, Direction.SENT, slot, sender=sender, time_ns=slot * 10**6)


@pytest.fixture
def mixed(path):
    with capturing(path, dissect) as capture:
        capture.add(b"radio", Direction.SENT, 10, time_ns=10**18 + 1)
        capture.add(b"shared", Direction.HEARD, 11, time_ns=10**18 + 10**7 + 1)
        capture.add(b"piece", Direction.HEARD, 13, time_ns=10**18 + 3 * 10**7 + 1)
        capture.add(b"noise", Direction.HEARD, 14, time_ns=10**18 + 4 * 10**7 + 1)
        capture.add(b"", Direction.SENT, 15, sender="a", time_ns=10**18 + 5 * 10**7 + 1)
    return path


@needs_tshark
def test_tshark_dissects_packets_and_shows_other_frames_as_data(mixed):
    fields = "interface_name", "packet_flags_direction", "packet_id", "protocols"
    rows = tshark(mixed, *(f"frame.{field}" for field in fields), "data.data", "_ws.expert")
    assert [(name, int(way, 0), int(slot), *rest) for name, way, slot, *rest in rows] == [
        ("a", 2, 10, "sll:ethertype:bpq:ax25:ax25_nol3:data", b"hello".hex(), ""),
        ("b", 1, 11, "sll:ethertype:ip:udp:data", b"four".hex(), ""),
        ("b", 1, 11, "sll:ethertype:ipv6:udp:data", b"six".hex(), ""),
        ("b", 1, 13, "sll:ethertype:data", b"piece".hex(), ""),
        ("unknown sender", 1, 14, "sll:ethertype:data", b"noise".hex(), ""),
        ("a", 2, 15, "sll", "", ""),
    ]


@pytest.mark.parametrize(
    ("slot_ms", "a", "b"),
    [(None, {0: 1, 5: 1}, {1: 1, 3: 1}), (20, {0: 1, 2: 1}, {0: 1, 1: 1})],
)
def test_as_arrivals_each_sender_is_a_node_and_a_shared_frame_counts_once(mixed, slot_ms, a, b):
    arrivals = read_arrivals(mixed, slot_ms)
    assert (arrivals.of("a"), arrivals.of("b")) == (arrivals.of("0"), arrivals.of("1")) == (a, b)
    assert arrivals.warnings == ["no source address in 1 of 5 packets; those are left out"]


@needs_tshark
def test_a_capture_that_tshark_has_filtered_is_still_an_arrivals_file(mixed, tmp_path):
    kept = tmp_path / "kept.pcapng"
    command = ["tshark", "-n", "-r", mixed, "-Y", 'frame.interface_name == "b"', "-w", kept]
    subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE_S)
    assert read_arrivals(kept).of("b") == {0: 1, 2: 1}


def test_slots_that_begin_again_need_the_length_of_a_slot(path):
    write(path, 5, 6)
    write(path, 0)
    with pytest.raises(InputError, match=r"traffic\.slot_ms is needed"):
        read_arrivals(path)
    assert read_arrivals(path, 1).of("a") == {0: 1, 5: 1, 6: 1}


@needs_tshark
def test_senders_past_the_limit_lose_their_names_but_stay_apart(path, monkeypatch):
    monkeypatch.setattr(pcapng, "_MAX_INTERFACES", 2)
    with capturing(path, dissect) as capture:
        for slot, sender in enumerate("abcda"):
            capture.add(b"", Direction.DELIVERED, slot, sender=sender)
    names = [name for (name,) in tshark(path, "frame.interface_name")]
    assert names == ["a", "b", "unknown sender", "unknown sender", "a"]
    assert [list(read_arrivals(path).of(node)) for node in "0123"] == [[0, 4], [1], [2], [3]]


@needs_tshark
def test_senders_keep_their_names_across_restarts(path):
    for slot, sender in enumerate("abba"):
        write(path, slot, sender=sender)
    assert tshark(path, "frame.interface_name") == [(sender,) for sender in "abba"]


@pytest.mark.parametrize("torn", [0, 1, 4, 60, 120])
def test_a_restart_adds_to_the_capture_and_says_so(path, torn):
    write(path, 0, 1)
    os.truncate(path, path.stat().st_size - torn)
    with capture_logs() as logs:
        write(path, 2)
    assert logs[0]["event"] == "adding to an earlier capture"
    arrivals = read_arrivals(path)
    assert list(arrivals.of("a")) == ([0, 2] if torn else [0, 1, 2])
    assert not arrivals.warnings


@pytest.mark.parametrize("content", [b"my notes", pcapng.SECTION_HEADER + b"\xff" * 500])
def test_any_other_file_is_refused_and_kept(path, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match="remove it or choose another name"):
        write(path, 0)
    assert path.read_bytes() == content


def test_places_that_cannot_hold_a_capture_are_refused(path, tmp_path):
    for place, cause in [
        (tmp_path, "Is a directory"),
        (tmp_path / "missing" / "file", "No such file"),
        (Path(os.devnull), "neither a regular file nor a pipe"),
    ]:
        with pytest.raises(InputError, match=cause):
            write(place)
    with capturing(path, dissect), pytest.raises(InputError, match="another daemon is writing"):
        write(path)


def test_a_disk_that_fills_ends_the_capture_at_a_whole_block(path, monkeypatch):
    class SmallDisk(capture_file.FileIO):
        def write(self, data):
            if (room := 1000 - path.stat().st_size) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:room])

    monkeypatch.setattr(capture_file, "FileIO", SmallDisk)
    with capture_logs() as logs, capturing(path, dissect) as capture:
        for slot in range(20):
            capture.add(b"x" * 50, Direction.SENT, slot, sender="a")
            capture.flush()
            capture._background.wait()
    arrivals = read_arrivals(path)
    stopped, closed = logs
    assert stopped["cause"] == "No space left on device"
    assert not arrivals.warnings
    assert 0 < len(arrivals.of("a")) == closed["frames"] == 20 - closed["left_out"] < 20


def test_a_stalled_disk_costs_counted_frames_and_not_time_or_memory(path, monkeypatch):
    moving = threading.Event()

    def append(file, blocks):
        assert moving.wait(PATIENCE_S)
        capture_file.append(file, blocks)

    monkeypatch.setattr(writer, "append", append)
    monkeypatch.setattr(writer, "MAX_UNWRITTEN_BYTES", 1000)
    with capture_logs() as logs, capturing(path, dissect) as capture:
        for slot in range(100):
            capture.add(b"x" * 50, Direction.SENT, slot, sender="a")
            capture.flush()
        moving.set()
    assert 1 < len(read_arrivals(path).of("a")) == 100 - logs[-1]["left_out"] < 12


@needs_tshark
@pytest.mark.parametrize("emptied", [False, True], ids=["renamed", "copied and emptied"])
def test_a_rotated_capture_goes_on_in_a_new_file(path, emptied):
    old = path.with_suffix(".1")
    with capturing(path, dissect) as capture:
        for slot, sender in enumerate("ab"):
            capture.add(b"x", Direction.SENT, slot, sender=sender)
        capture.flush()
        capture._background.wait()
        if emptied:
            old.write_bytes(path.read_bytes())
            path.write_bytes(b"")
        else:
            path.rename(old)
        for slot, sender in enumerate("bca", 2):
            capture.add(b"x", Direction.SENT, slot, sender=sender)
    for file, senders in (old, "ab"), (path, "bca"):
        assert [name for (name,) in tshark(file, "frame.interface_name")] == list(senders)
