"""The TNC's server over real TCP, with the test in the place of the link."""

import socket
import struct
import time
from contextlib import ExitStack, suppress

import pytest
from structlog.testing import capture_logs

from kiss_base.errors import InputError
from kiss_base.logs import DropCounter
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.application.tnc import server
from node_agent.application.tnc.client import MAX_BACKLOG_BYTES
from node_agent.application.tnc.framing import Command, Decoder, encode
from node_agent.application.tnc.port import open_tnc_port
from tests.processes import PATIENCE_S, free_port


class Tnc:
    def __init__(self, stack):
        self.number = free_port()
        self.port = stack.enter_context(
            open_tnc_port(str(self.number), DropCounter(), insecure=False)
        )
        self.drops = self.port.drops.counts
        self._stack = stack

    @property
    def connected(self):
        return self.port.metrics()[0].value

    def dial(self):
        return self._stack.enter_context(socket.create_connection(("127.0.0.1", self.number)))

    def connect(self):
        before, client = self.connected, self.dial()
        self.until(lambda: self.connected > before)
        client.setblocking(False)
        return client

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert time.monotonic() < deadline
            self.port.poll()
        return result

    def take(self):
        return self.until(self.port.take)

    def hear(self, payload):
        self.port.deliver(Packet(Kind.AX25, "b", EVERYONE, payload))

    def read(self, client, ending):
        received = bytearray()

        def has_ended():
            with suppress(BlockingIOError):
                received.extend(client.recv(2**16))
            return received.endswith(ending)

        self.until(has_ended)
        return bytes(received)


@pytest.fixture
def tnc():
    with ExitStack() as stack:
        yield Tnc(stack)


def data(payload):
    return encode(Command.DATA, payload)


def test_a_frame_that_comes_a_byte_at_a_time_passes_unchanged(tnc):
    client, payload = tnc.connect(), bytes(range(256))
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in encode(Command.TX_DELAY, b"\x1e") + data(payload):
        assert not tnc.port.wants_frame()
        client.send(bytes([byte]))
        tnc.port.poll()
    assert tnc.take().payload == payload
    assert not tnc.drops


def test_every_client_hears_a_frame_and_only_the_sender_its_acknowledgement(tnc):
    sender, other = tnc.connect(), tnc.connect()
    tags = b"\x00\x01", b"\xc0\xdb"
    sender.send(data(b"plain") + b"".join(encode(Command.ACKMODE, tag + b"hi") for tag in tags))
    plain, lost, sent = tnc.take(), tnc.take(), tnc.take()
    assert (plain.payload, lost.payload, sent.payload) == (b"plain", b"hi", b"hi")
    tnc.port.finished(plain.ticket, True)
    tnc.port.finished(lost.ticket, False)
    tnc.hear(b"before")
    tnc.port.finished(sent.ticket, True)
    tnc.hear(b"after")
    # The reply says that the frame was transmitted, which one that was given up on also was.
    first, second = bytes.fromhex("c0 0c 0001 c0"), bytes.fromhex("c0 0c dbdc dbdd c0")
    assert tnc.read(sender, data(b"after")) == first + data(b"before") + second + data(b"after")
    assert tnc.read(other, data(b"after")) == data(b"before") + data(b"after")


def test_a_fast_sender_is_held_back_loses_nothing_and_lets_others_take_turns(tnc):
    fast, other = tnc.connect(), tnc.connect()
    fast.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    payloads = [b"%500d" % number for number in range(10_000)]
    stream, sent = b"".join(map(data, payloads)), 0
    for _ in range(500):
        with suppress(BlockingIOError):
            sent += fast.send(stream[sent : sent + 2**14])
        tnc.port.poll()
    assert 0 < sent < 2**19

    other.send(data(b"other"))
    tnc.until(lambda: all(client.requests for client in tnc.port._server._clients))
    whole = sent // len(data(payloads[0]))
    taken = [tnc.take().payload for _ in range(whole + 1)]
    assert taken.index(b"other") <= 1
    assert [payload for payload in taken if payload != b"other"] == payloads[:whole]
    assert not tnc.drops


def test_a_client_that_stops_reading_loses_whole_counted_frames_and_harms_nobody(tnc):
    stalled, healthy = tnc.connect(), tnc.connect()
    stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
    payloads = [b"%4000d" % number for number in range(500)]
    for payload in payloads:
        tnc.hear(payload)
        assert tnc.read(healthy, data(payload)) == data(payload)

    stalled.send(encode(Command.ACKMODE, b"12still sending"))
    tnc.port.finished(tnc.take().ticket, True)
    *kept, _ = tnc.read(stalled, encode(Command.ACKMODE, b"12")).rsplit(b"\xc0\x0c", 1)
    heard = [request.data for request in Decoder(pytest.fail).feed(kept[0])]
    assert heard == sorted(set(heard) & set(payloads))
    assert 0 < len(heard) == len(payloads) - tnc.drops["tnc_slow_client"] < 250
    tnc.hear(b"again")
    assert tnc.read(stalled, data(b"again")) == data(b"again")


def test_frames_still_go_out_after_their_client_has_closed(tnc):
    client = tnc.connect()
    client.send(data(b"one") + encode(Command.ACKMODE, b"12two") + b"\xc0\x00torn")
    client.close()
    for payload in (b"one", b"two"):
        outgoing = tnc.take()
        assert outgoing.payload == payload
        tnc.port.finished(outgoing.ticket, True)
    tnc.until(lambda: not tnc.connected)
    assert tnc.drops == {"tnc_unfinished": 1}


def numbered(count, size=255):
    return [b"%*d" % (size, number) for number in range(count)]


def send_and_close(tnc, payloads):
    """As a script does: it leaves what the node has not read in its host's buffer."""
    client = tnc.dial()
    client.settimeout(PATIENCE_S)
    client.sendall(b"".join(map(data, payloads)))
    client.close()


@pytest.mark.parametrize(("count", "hears_at"), [(1200, 0), (1200, 5), (1200, 700), (4000, 1)])
def test_a_closed_clients_frames_all_go_out_whatever_the_node_hears(tnc, count, hears_at):
    payloads, taken = numbered(count), []
    send_and_close(tnc, payloads)
    tnc.port.poll()
    for number in range(count):
        if number >= hears_at:
            tnc.hear(b"meanwhile")
            tnc.port.poll()
        taken.append(tnc.take().payload)
    assert taken == payloads
    assert not tnc.drops


def test_the_replies_to_a_closed_client_cost_it_no_frame(tnc):
    client, payloads = tnc.dial(), numbered(1200)
    client.sendall(b"".join(encode(Command.ACKMODE, b"12" + payload) for payload in payloads))
    client.close()
    for payload in payloads:
        outgoing = tnc.take()
        assert outgoing.payload == payload
        tnc.port.finished(outgoing.ticket, True)
        tnc.port.poll()
    assert not tnc.drops


def test_a_client_that_never_stops_sending_still_hears_and_is_held_back(tnc):
    client, sent = tnc.connect(), 0
    tnc.hear(b"hello")

    def has_heard():
        nonlocal sent
        with suppress(BlockingIOError):
            sent += client.send(data(bytes(4000)) * 16)
        with suppress(BlockingIOError):
            return sent > MAX_BACKLOG_BYTES and client.recv(100)

    assert tnc.until(has_heard) == data(b"hello")
    for _ in range(200):
        has_heard()
        tnc.port.poll()
    assert len(tnc.port._server._clients[0].backlog) <= MAX_BACKLOG_BYTES


def test_a_client_that_closes_without_reading_is_told_of_in_the_log(tnc):
    client = tnc.connect()
    tnc.hear(b"never read")
    tnc.port.poll()
    client.send(data(b"one"))
    client.close()
    with capture_logs() as logs:
        tnc.until(lambda: tnc.drops)
    assert tnc.take().payload == b"one"
    assert tnc.drops == {"tnc_reset": 1}
    assert "may be lost" in logs[0]["advice"]


@pytest.mark.parametrize(("clients", "frames"), [(100, 3), (40, 1000)])
def test_closed_clients_give_up_their_places_and_keep_their_frames(tnc, clients, frames):
    scripts = [[b"%d:" % n + each for each in numbered(frames)] for n in range(clients)]
    for payloads in scripts:
        send_and_close(tnc, payloads)
    last = tnc.dial()
    last.sendall(data(b"last"))
    last.setblocking(False)
    tnc.until(lambda: len(tnc.port._server._departed) > clients - server.MAX_CLIENTS)
    tnc.hear(b"hello")
    assert tnc.read(last, data(b"hello")) == data(b"hello")
    taken = [tnc.take().payload for _ in range(clients * frames + 1)]
    assert taken.index(b"last") <= server.MAX_CLIENTS
    for number, payloads in enumerate(scripts):
        assert [each for each in taken if each.startswith(b"%d:" % number)] == payloads
    assert not tnc.drops
    assert not tnc.port._server._departed


def test_closed_clients_keep_their_places_once_too_many_wait(tnc, monkeypatch):
    monkeypatch.setattr(server, "MAX_DEPARTED", 3)
    for _ in range(server.MAX_CLIENTS + 4):
        send_and_close(tnc, [b"one"])
    tnc.until(lambda: tnc.drops)
    assert tnc.drops == {"tnc_too_many_clients": 1}


def test_a_client_that_has_only_finished_sending_still_hears(tnc):
    client = tnc.connect()
    client.shutdown(socket.SHUT_WR)
    tnc.until(lambda: not tnc.connected)
    tnc.hear(b"hello")
    assert tnc.read(client, data(b"hello")) == data(b"hello")


def test_a_reset_connection_is_forgotten(tnc):
    client = tnc.connect()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()
    tnc.hear(b"hello")
    tnc.until(lambda: not tnc.port._server._clients)


def test_a_client_past_the_limit_is_turned_away_until_another_leaves(tnc):
    first, *_ = [tnc.connect() for _ in range(server.MAX_CLIENTS)]
    extra = tnc.dial()
    tnc.until(lambda: tnc.drops["tnc_too_many_clients"])
    assert extra.recv(1) == b""
    first.close()
    tnc.until(lambda: tnc.connected < server.MAX_CLIENTS)
    tnc.connect().send(data(b"in"))
    assert tnc.take().payload == b"in"


def test_a_bare_port_is_on_loopback():
    with server.listening(str(free_port()), insecure=False) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("0.0.0.0:8001", "pass --insecure"),
        ("*:8001", "pass --insecure"),
        ("[::]:8001", "pass --insecure"),
        ("0", "neither PORT nor HOST:PORT"),
        ("70000", "neither PORT nor HOST:PORT"),
        ("localhost", "neither PORT nor HOST:PORT"),
        ("", "neither PORT nor HOST:PORT"),
    ],
)
def test_a_wrong_or_open_address_is_refused(address, cause):
    with pytest.raises(InputError, match=cause), server.listening(address, insecure=False):
        pass


def test_a_port_in_use_is_refused(tnc):
    with (
        pytest.raises(InputError, match="Address already in use"),
        server.listening(str(tnc.number), insecure=False),
    ):
        pass


def test_insecure_lets_an_open_address_as_far_as_the_bind(monkeypatch):
    asked = []

    class Unbound(socket.socket):
        def bind(self, address):
            asked.append(address)
            super().bind(("127.0.0.1", 0))

    monkeypatch.setattr(socket, "socket", Unbound)
    with open_tnc_port("0.0.0.0:8001", DropCounter(), insecure=True):
        assert asked == [("0.0.0.0", 8001)]
