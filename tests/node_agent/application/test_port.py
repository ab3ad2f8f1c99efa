"""A real socket between a client and a port, with the test in the place of the channel."""

import threading
from contextlib import ExitStack, contextmanager

import msgpack
import pytest
import zmq

from kiss_base.errors import InputError, RunError
from kiss_base.keys import write_key_pair
from kiss_base.sockets import connected
from node_agent import checkpoint
from node_agent.application import Fate, Frame, Notice, QueueFullError, connect
from node_agent.application.header import Duplicates, Header, split
from node_agent.application.opening import open_link
from node_agent.application.settings import ApplicationSettings
from node_agent.settings import NodeSettings
from node_agent.station import Station
from slot_protocol import Result
from tests.processes import wait_until

EAGER = NodeSettings.model_validate(
    {"policy": "p-aloha", "p_aloha": {"p": 1}, "mac": {"max_retries": 2}}
)
WAIT_S = 60


class Bench:
    def __init__(self, port, station):
        self.port, self.station, self.lock = port, station, threading.Lock()

    def transmit(self, result):
        """The next frame that the node sends, which gets `result`."""
        with self.lock:
            for _ in range(2):
                act = self.station.act(0)
                self.station.apply_feedback(result if act.transmit else Result.IDLE)
                if act.transmit:
                    return act.frame
        return None

    def hear(self, frame):
        with self.lock:
            assert not self.station.act(0).transmit
            self.station.apply_feedback(Result.SUCCESS, frame)

    def save(self, path):
        with self.lock:
            checkpoint.save_checkpoint(self.station, path)


@contextmanager
def node(endpoint, resume_from=None, **settings):
    with open_link(ApplicationSettings(bind=endpoint, **settings), "a") as port:
        bench = Bench(port, Station("a", 1, EAGER, port))
        if resume_from:
            checkpoint.resume(bench.station, checkpoint.read_checkpoint(resume_from), resume_from)
        stop = threading.Event()

        def pump():
            while not stop.wait(0.002):
                with bench.lock:
                    port.poll()

        thread = threading.Thread(target=pump)
        thread.start()
        try:
            yield bench
        finally:
            stop.set()
            thread.join()


def test_each_frame_gets_its_notice(endpoint):
    with node(endpoint) as bench, connect(endpoint) as client:
        first, second = client.send(b"one"), client.send(b"")
        assert split(bench.transmit(Result.ACK))[1] == b"one"
        assert len({bench.transmit(Result.NO_ACK) for _ in range(3)}) == 1
        assert bench.transmit(Result.ACK) is None
        assert client.notice(WAIT_S) == Notice(first, Fate.DELIVERED)
        assert client.notice(WAIT_S) == Notice(second, Fate.DROPPED)
        assert client.notice(0) is None


def test_a_full_queue_holds_the_sender_back_and_loses_nothing(endpoint):
    with node(endpoint, queue=2) as bench, connect(endpoint) as client:
        client.send(b"1"), client.send(b"2")
        with pytest.raises(QueueFullError):
            client.send(b"refused", timeout=0.1)
        sent = []
        later = threading.Timer(0.2, lambda: sent.append(bench.transmit(Result.ACK)))
        later.start()
        client.send(b"3", timeout=WAIT_S)
        later.join()
        sent += [bench.transmit(Result.ACK) for _ in range(2)]
        assert [split(frame)[1] for frame in sent] == [b"1", b"2", b"3"]
        assert [client.notice(WAIT_S).fate for _ in sent] == [Fate.DELIVERED] * 3


def test_the_size_limit_counts_the_header(endpoint):
    with node(endpoint, frame_bytes=100) as bench, connect(endpoint) as client:
        client.send(bytes(client.max_payload))
        assert len(bench.transmit(Result.ACK)) == 100
        with pytest.raises(InputError, match="limit of 87"):
            client.send(bytes(88))
        client.max_payload = 500  # as if the node had restarted with a lower limit
        with pytest.raises(InputError, match="limit of 87"):
            client.send(bytes(88))


def test_a_repeat_is_removed_and_an_equal_payload_is_not(endpoint):
    first, second, restarted = (
        Header(run, number, "b").pack() + b"same"
        for run, number in [(b"run--1", 0), (b"run--1", 1), (b"run--2", 0)]
    )
    last = Header(b"run--2", 1, "b").pack() + b"last"
    with node(endpoint) as bench, connect(endpoint) as client:
        for frame in (first, first, b"not ours", second, restarted, second, first, last):
            bench.hear(frame)
        heard = [client.receive(WAIT_S) for _ in range(4)]
        assert heard == [Frame("b", b"same")] * 3 + [Frame("b", b"last")]


def test_queued_frames_and_their_notices_survive_a_restart(endpoint, tmp_path):
    path, listener = tmp_path / "checkpoint", Duplicates()
    theirs = [Header(b"theirs", number, "b").pack() + bytes([number]) for number in range(2)]
    with ExitStack() as stack:
        with node(endpoint) as bench:
            client = stack.enter_context(connect(endpoint))
            bench.hear(theirs[0])
            kept = [client.send(b"1"), client.send(b"2")]
            on_air = [bench.transmit(Result.NO_ACK)]  # heard, though its ACK is lost
            bench.save(path)
            unsaved = client.send(b"after the checkpoint")
        with node(endpoint, resume_from=path) as bench:
            on_air += [bench.transmit(Result.ACK), bench.transmit(Result.ACK)]
            fates = dict(client.notice(WAIT_S) for _ in range(3))
            client.send(b"3")
            on_air.append(bench.transmit(Result.ACK))
            for frame in theirs:
                bench.hear(frame)
            assert [client.receive(WAIT_S).payload for _ in theirs] == [b"\0", b"\1"]
    assert fates == dict.fromkeys(kept, Fate.DELIVERED) | {unsaved: Fate.UNKNOWN}
    new = [body for header, body in map(split, on_air) if listener.is_new(header)]
    assert new == [b"1", b"2", b"3"]
    with pytest.raises(InputError, match="--app"):
        checkpoint.resume(Station("a", 1, EAGER), checkpoint.read_checkpoint(path), path)


def test_sealed_frames_survive_a_restart_and_arrive_once(endpoint, tmp_path):
    write_key_pair(tmp_path, "link")
    path = tmp_path / "checkpoint"
    keyed = {"link_key": str(tmp_path / "link.key_secret"), "clock_skew_s": 0.001}
    with ExitStack() as stack:
        listener = stack.enter_context(node(f"{endpoint}-b", **keyed))
        reader = stack.enter_context(connect(f"{endpoint}-b"))
        wait_until(listener.port.is_ready, "the listener")
        with node(endpoint, **keyed) as bench:
            client = stack.enter_context(connect(endpoint))
            tickets = [client.send(b"1"), client.send(b"2")]
            listener.hear(bench.transmit(Result.NO_ACK))
            bench.save(path)
        with node(endpoint, resume_from=path, **keyed) as bench:
            tickets.append(client.send(b"3"))
            while frame := bench.transmit(Result.ACK):
                listener.hear(frame)
            assert [client.notice(WAIT_S) for _ in tickets] == [
                (t, Fate.DELIVERED) for t in tickets
            ]
        assert [reader.receive(WAIT_S).payload for _ in tickets] == [b"1", b"2", b"3"]


def test_a_checkpoint_of_synthetic_traffic_resumes_with_an_application(endpoint, tmp_path):
    checkpoint.save_checkpoint(Station("a", 1, EAGER), tmp_path / "checkpoint")
    with node(endpoint, resume_from=tmp_path / "checkpoint") as bench, connect(endpoint) as client:
        ticket = client.send(b"real")
        assert bench.transmit(Result.ACK) == b""
        assert split(bench.transmit(Result.ACK))[1] == b"real"
        assert client.notice(WAIT_S) == Notice(ticket, Fate.DELIVERED)


def test_a_listener_that_does_not_read_is_told_what_it_lost(endpoint):
    def frame(number):
        return Header(b"theirs", number, "b").pack() + bytes(2000)

    with node(endpoint) as bench, connect(endpoint) as client:
        for number in range(5000):
            bench.hear(frame(number))
        heard, read = 5000, 0
        while read + client.overruns < heard:
            if client.receive(0.2):
                read += 1
            else:  # the count of those lost travels with the next frame
                bench.hear(frame(heard))
                heard += 1
        assert client.overruns > 0
        assert read + client.overruns == heard


@pytest.mark.parametrize(
    "message",
    [b"\xc1", 7, [2, "hello", 1, True, 0], [1, []], [1, "send", 1, 1, "text"], [1, "send", 1]],
)
def test_a_malformed_message_is_answered_and_the_node_goes_on(endpoint, message):
    with node(endpoint), connected(endpoint) as raw:
        raw.send(message if isinstance(message, bytes) else msgpack.packb(message))
        assert raw.poll(1000 * WAIT_S, zmq.POLLIN)
        assert msgpack.unpackb(raw.recv())[:2] == [1, "error"]
        with connect(endpoint) as client:
            assert client.node_id == "a"


def test_settings_that_cannot_work_are_refused(endpoint):
    with pytest.raises(InputError, match="no room"), ExitStack() as stack:
        stack.enter_context(open_link(ApplicationSettings(bind=endpoint, frame_bytes=16), "long"))


def test_an_address_that_is_not_local_is_refused(monkeypatch, endpoint):
    monkeypatch.setattr("node_agent.application.socket_port.is_local", lambda _: False)
    with pytest.raises(InputError, match="local only"), node(endpoint):
        pass


def test_a_client_gives_up_on_an_absent_node(endpoint):
    with pytest.raises(RunError, match="no node has answered"), connect(endpoint, patience=1):
        pass
