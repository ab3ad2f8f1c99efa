"""One connection to the TNC: what its client has sent, and what it has yet to read.

A client that has closed looks like any other until all that it sent has been read. A write to it
is answered by a reset, and its host then discards what it has not yet sent. So before the node
writes to a client, it reads all that the client has for it.
"""

import socket
from collections import deque
from collections.abc import Callable

from node_agent.application.tnc.framing import Command, Decoder, Request, encode

MAX_UNREAD_BYTES = 2**17
# Above the most that Linux's send buffer holds by default, which is 4 MiB.
MAX_BACKLOG_BYTES = 5 * 2**20
_USUAL_BACKLOG_BYTES = 2**16
# So that busy clients cannot make the node miss its slot.
_READ_BYTES = 2**18
_DECODE_BYTES = 4096
# After a read this large, TCP may have been holding more back, which takes a round trip to come.
_FLOOD_BYTES = 2**14
_ROUND_TRIP_S = 0.2


class Client:
    """Either direction may end first, and the other carries on."""

    def __init__(self, connection: socket.socket, on_drop: Callable[[str], None]) -> None:
        self.connection = connection
        self.backlog = bytearray()  # read, and not yet decoded
        self.requests: deque[Request] = deque()
        self.sends = True
        self.listens = True
        self.hurried = False  # whether to read all that it has, and not let TCP slow it down
        self._has_sent = False
        self._floods_until = 0.0
        self._on_drop = on_drop
        self._decoder = Decoder(on_drop)
        self._unread = bytearray()

    @property
    def is_waiting(self) -> bool:
        return bool(self.requests or self.backlog)

    def floods(self, now: float) -> bool:
        return self.sends and now < self._floods_until

    def read(self, now: float, may_hurry: bool) -> None:
        limit = MAX_BACKLOG_BYTES if self.hurried and may_hurry else _USUAL_BACKLOG_BYTES
        before = len(self.backlog)
        while self.sends and (room := min(limit, before + _READ_BYTES) - len(self.backlog)) > 0:
            try:
                data = self.connection.recv(room)
            except BlockingIOError:
                break
            except OSError as error:
                self._fail(error)
                data = b""
            self.backlog += data
            self.sends = bool(data)
            self._has_sent |= self.sends
        if len(self.backlog) - before >= _FLOOD_BYTES:
            self._floods_until = now + _ROUND_TRIP_S
        self._end_if_done()

    def decode(self) -> None:
        self.requests += self._decoder.feed(bytes(self.backlog[:_DECODE_BYTES]))
        del self.backlog[:_DECODE_BYTES]
        self._end_if_done()

    def hear(self, frame: bytes) -> None:
        self._put(frame, MAX_UNREAD_BYTES)

    def acknowledge(self, tag: bytes) -> None:
        # With room of its own, as a client may wait for this before it sends again.
        self._put(encode(Command.ACKMODE, tag), 2 * MAX_UNREAD_BYTES)

    def write(self, now: float) -> None:
        if not self._unread or (self.floods(now) and len(self._unread) < MAX_UNREAD_BYTES // 2):
            return
        try:
            del self._unread[: self.connection.send(self._unread)]
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        self.listens = False
        self._unread.clear()
        self.connection.close()

    def _put(self, frame: bytes, limit: int) -> None:
        if not self.listens:
            return
        self.hurried = True
        if len(self._unread) + len(frame) > limit:
            self._on_drop("slow_client")
        else:
            self._unread += frame

    def _end_if_done(self) -> None:
        if not (self.sends or self.backlog):
            self._decoder.end()

    def _fail(self, error: OSError) -> None:
        # A broken pipe is a reset that came after the end of the client's stream.
        if self.listens and self.sends and self._has_sent and type(error) is not BrokenPipeError:
            self._on_drop("reset")
        self.listens = False
        self._unread.clear()
