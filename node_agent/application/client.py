"""An application's end of the socket."""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import zmq

from kiss_base.errors import InputError, RunError
from kiss_base.sockets import Socket, connected, is_local
from node_agent.application import messages
from node_agent.application.messages import Fate

MAX_UNREAD_FRAMES = 4096
MAX_UNREAD_NOTICES = 65536
_HELLO_EVERY_S = 1.0
_ASK_AGAIN_S = 0.05


class Frame(NamedTuple):
    """A payload heard on the channel, and the id that its node gave."""

    sender: str
    payload: bytes


class Notice(NamedTuple):
    """What became of the frame for which `send` returned `ticket`."""

    ticket: int
    fate: Fate


class QueueFullError(RunError):
    """The node had no room in the time allowed, and did not take the frame."""


class Client:
    """Made by `connect`, for one thread. It carries on across a restart of the node."""

    def __init__(self, socket: Socket, endpoint: str, listen: bool, patience: float) -> None:
        self.node_id = ""
        self.max_payload = 0
        self.overruns = 0  # frames that the node heard and this client was too slow for
        self._socket = socket
        self._endpoint = endpoint
        self._listen = listen
        self._patience = patience
        self._session = secrets.randbits(63)
        self._ticket = 0
        self._answer: str | None = None  # to the latest send
        self._awaited: set[int] = set()
        self._frames: deque[Frame] = deque(maxlen=MAX_UNREAD_FRAMES)
        self._notices: deque[Notice] = deque(maxlen=MAX_UNREAD_NOTICES)
        self._next_hello = 0.0
        self._unanswered = 0
        self._wait(lambda: bool(self.node_id), None)

    def send(self, payload: bytes, timeout: float | None = None) -> int:
        """Queue a frame and return its ticket. While the node's queue is full, this waits."""
        payload = bytes(memoryview(payload))
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while len(payload) <= self.max_payload:
            self._ticket += 1
            self._answer = None
            self._awaited.add(self._ticket)
            self._put("send", self._ticket, payload)
            self._wait(lambda: self._answer is not None, None)
            if self._answer == "queued":
                return self._ticket
            if time.monotonic() >= deadline:
                raise QueueFullError(f"the queue of node {self.node_id} is full")
            self._wait_for_room()
        raise InputError(
            f"a payload of {len(payload):,} bytes is past this node's limit of "
            f"{self.max_payload:,}; split it, or raise application.frame_bytes"
        )

    def notice(self, timeout: float | None = None) -> Notice | None:
        """The next notice, or None if none comes in `timeout` seconds."""
        return self._notices.popleft() if self._wait(lambda: bool(self._notices), timeout) else None

    def receive(self, timeout: float | None = None) -> Frame | None:
        """The next frame heard, or None if none comes in `timeout` seconds."""
        if not self._listen:
            raise InputError("this client was connected with listen=False, and gets no frames")
        return self._frames.popleft() if self._wait(lambda: bool(self._frames), timeout) else None

    def _wait_for_room(self) -> None:
        # Room that another application's frame leaves comes with no notice, hence the timeout.
        awaited = len(self._awaited)
        self._wait(lambda: len(self._awaited) < awaited, _ASK_AGAIN_S)

    def _wait(self, done: Callable[[], bool], timeout: float | None) -> bool:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not done():
            now = time.monotonic()
            wait_s = max(0.0, min(deadline, self._next_hello) - now)
            if self._socket.poll(math.ceil(1000 * wait_s)):
                self._unanswered = 0
                self._take(self._socket.recv())
            elif now >= self._next_hello:
                self._say_hello(now)
            elif now >= deadline:
                return False
        return True

    def _say_hello(self, now: float) -> None:
        # Counted in hellos, so that time in which nobody called the client is not held against it.
        if self._unanswered * _HELLO_EVERY_S >= self._patience:
            self._unanswered = 0
            raise RunError(
                f"no node has answered at {self._endpoint} for {self._patience:g} s; "
                f"is `kiss agent --app {self._endpoint}` running?"
            )
        self._unanswered += 1
        self._next_hello = now + _HELLO_EVERY_S
        self._put("hello", self._listen, self._ticket)

    def _put(self, kind: str, *fields: object) -> None:
        with suppress(zmq.Again):  # the node is away; its next `ready` shows what it lacks
            self._socket.send(messages.pack(kind, self._session, *fields))

    def _take(self, data: bytes) -> None:
        try:
            kind, *fields = messages.unpack(data, messages.TO_APPLICATION)
        except ValueError as error:
            raise RunError(f"{self._endpoint} is not an application socket: {error}") from None
        if kind == "frame":
            sender, payload, unread = fields
            self.overruns += unread + (len(self._frames) == MAX_UNREAD_FRAMES)
            self._frames.append(Frame(sender, payload))
        elif kind == "ready":
            self.node_id, self.max_payload, mark, owed = fields
            for ticket in sorted(self._awaited.difference(owed)):
                if ticket <= mark:
                    self._record_fate(ticket, Fate.UNKNOWN)
            if mark == self._ticket:  # the answer to that send would have come before this
                self._answer = self._answer or "queued"
        elif kind in (Fate.DELIVERED, Fate.DROPPED):
            self._record_fate(fields[0], Fate(kind))
        elif kind == "error":
            raise RunError(f"the node at {self._endpoint} refused a message: {fields[0]}")
        else:
            self._on_answer(kind, *fields)

    def _on_answer(self, kind: str, ticket: int, max_payload: int | None = None) -> None:
        self.max_payload = max_payload or self.max_payload
        if kind != "queued":
            self._awaited.discard(ticket)
        if ticket == self._ticket:
            self._answer = kind

    def _record_fate(self, ticket: int, fate: Fate) -> None:
        if ticket in self._awaited:  # a node resumed from an old checkpoint repeats its notices
            self._awaited.remove(ticket)
            self._notices.append(Notice(ticket, fate))


@contextmanager
def connect(endpoint: str, *, listen: bool = True, patience: float = 30.0) -> Iterator[Client]:
    """Reach the node started with `--app ENDPOINT`.

    This and every call of the client raise RunError once the node is silent for `patience` seconds.
    """
    if not is_local(endpoint):
        raise InputError(f"{endpoint} is not on this host, as an application socket always is")
    with connected(endpoint) as socket:
        yield Client(socket, endpoint, listen, patience)
