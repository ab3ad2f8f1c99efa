"""`kiss send` and `kiss receive`, and the two sides of a transfer over a link that misbehaves."""

import hashlib
import json
import queue
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from kiss_base.errors import InputError, RunError
from kiss_lab.terminal.transfer import _create
from node_agent.application import Fate, Frame, Notice
from node_agent.application.transfer import packets, sending
from node_agent.application.transfer.receiving import Receiver
from node_agent.application.transfer.sending import Sender

DATA = random.Random(1).randbytes(30_000)


@pytest.mark.slow
def test_a_file_crosses_a_contended_lossy_channel_between_learning_nodes(
    start, endpoint, socket_dir, tmp_path
):
    (tmp_path / "in.bin").write_bytes(DATA)
    lossy = ["--set=channel.frame_loss=0.1", "--set=channel.ack_loss=0.2"]
    start("emulator", "--bind", endpoint, "--nodes", 5, "--seed", 1, *lossy)
    apps = {name: f"ipc://{socket_dir}/{name}" for name in "ab"}
    for name in "abcde":
        app = ["--app", apps[name], "--set=mac.max_retries=1"] if name in apps else []
        start("agent", "--connect", endpoint, "--id", name, "--preset=lite", "--seed=1", *app)
    receiver = start("receive", "out.bin", "--app", apps["b"], "--json")
    sender = start("send", "in.bin", "--app", apps["a"], "--to", "b", "--json")

    assert (sender.wait(), receiver.wait()) == (0, 0), sender.stderr + receiver.stderr
    assert (tmp_path / "out.bin").read_bytes() == DATA
    sent, received = json.loads(sender.stdout), json.loads(receiver.stdout)
    assert sent["sha256"] == received["sha256"] == hashlib.sha256(DATA).hexdigest()
    assert sent["sent_again"] > 0
    assert received["from"] == "a"


class FakeNode:
    """In the place of a client. `air` gives a payload's fate, and what the other node hears."""

    max_payload = 64

    def __init__(self, node_id, air):
        self.node_id, self.other, self._air = node_id, None, air
        self.frames, self._notices, self._ticket = queue.Queue(), [], 0

    def send(self, payload, timeout=None):
        self._ticket += 1
        fate, heard = self._air(payload)
        self._notices.append(Notice(self._ticket, fate))
        if heard is not None:
            self.other.frames.put(Frame(self.node_id, heard))
        return self._ticket

    def notice(self, timeout=None):
        return self._notices.pop(0) if self._notices else None

    def receive(self, timeout=None):
        try:
            return self.frames.get(timeout=timeout)
        except queue.Empty:
            return None


def transfer(data, air, timeout=60.0, to="b"):
    """What was stored, and the error of the sender and of the receiver."""
    a, b, stored = FakeNode("a", air), FakeNode("b", air), []
    a.other, b.other = b, a
    with ThreadPoolExecutor() as pool:
        sides = [
            pool.submit(Sender(a, data, to, timeout).run, lambda *_: None),
            pool.submit(Receiver(b, None, timeout).run, stored.append, lambda *_: None),
        ]
    return stored, *(side.exception() for side in sides)


def is_piece(payload, number=None):
    packet = packets.unpack(payload)[1]
    return isinstance(packet, packets.Piece) and number in (None, packet.number)


@pytest.fixture(autouse=True)
def quick_repeats(monkeypatch):
    monkeypatch.setattr(sending, "_OFFER_AGAIN_S", 0.01)


@pytest.mark.parametrize("size", [0, 1, 51, 102, len(DATA)])
def test_drops_and_gaps_are_repaired(size):
    rng = random.Random(size)

    def air(payload):
        is_goodbye = isinstance(packets.unpack(payload)[1], packets.Goodbye)
        heard = is_goodbye or rng.random() < 0.7
        return rng.choice(list(Fate)), payload if heard else None

    assert transfer(DATA[:size], air) == ([DATA[:size]], None, None)


def test_a_corrupted_piece_fails_the_checksum_on_both_sides():
    stored, sender, receiver = transfer(
        DATA[:500], lambda p: (Fate.DELIVERED, p[:-4] + b"junk" if is_piece(p, 3) else p)
    )
    assert stored == []
    assert "did not store" in str(sender)
    assert "checksum" in str(receiver)


def test_a_gap_that_cannot_be_repaired_ends_both_sides():
    stored, sender, receiver = transfer(
        DATA[:500], lambda p: (Fate.DELIVERED, None if is_piece(p, 3) else p), timeout=2
    )
    assert stored == []
    assert isinstance(sender, RunError)
    assert "1 of 10 pieces missing" in str(receiver)


def test_a_file_for_another_node_is_not_taken():
    stored, sender, receiver = transfer(b"x", lambda p: (Fate.DELIVERED, p), timeout=1, to="c")
    assert stored == []
    assert "node c has not answered" in str(sender)
    assert "no file was offered in 1 s (node a offered one to 'c')" in str(receiver)


def test_a_file_is_never_overwritten(kiss, endpoint, tmp_path):
    mine = tmp_path / "mine"
    mine.write_text("precious")
    refused = kiss("receive", "mine", "--app", endpoint)
    assert refused.code == 2
    assert "never overwritten" in refused.stderr

    with pytest.raises(RunError, match="appeared during the transfer"):
        _create(mine, b"received")
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["precious", "received"]


def test_bad_calls_are_refused_before_any_wait(kiss, endpoint, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(packets.MAX_FILE_BYTES + 1)
    (tmp_path / "small").touch()
    for call, cause in [
        (["send", "huge", "--to=b"], "limit"),
        (["send", "absent", "--to=b"], "cannot read"),
        (["send", "small", "--to=a b"], "not a node id"),
        (["send", "small", "--to=b", "--timeout=nan"], "--timeout"),
        (["receive", "no/folder"], "cannot write"),
        (["receive", "n" * 256], "too long"),
    ]:
        refused = kiss(*call, "--app", endpoint)
        assert (refused.code, cause in refused.stderr) == (2, True), refused.stderr


def test_a_file_may_have_the_longest_name(tmp_path):
    _create(tmp_path / ("n" * 255), b"received")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"n" * 255: b"received"}


def test_a_node_cannot_wait_for_a_file_from_itself():
    with pytest.raises(InputError, match="receiving node itself"):
        Receiver(FakeNode("b", None), "b", 60)


def test_the_sender_hears_of_a_stored_file_even_if_printing_fails():
    def closed_pipe(_):
        raise BrokenPipeError

    a, b = (FakeNode(name, lambda payload: (Fate.DELIVERED, payload)) for name in "ab")
    a.other, b.other, stored = b, a, []
    with ThreadPoolExecutor() as pool:
        sender = pool.submit(Sender(a, b"x", "b", 60).run, lambda *_: None)
        with pytest.raises(BrokenPipeError):
            Receiver(b, None, 60).run(stored.append, lambda *_: None, closed_pipe)
    assert (stored, sender.exception()) == ([b"x"], None)
