"""The node's end of the application socket: a source of traffic that carries real frames."""

import base64
import secrets
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import zmq

from kiss_base.errors import InputError
from kiss_base.logs import DropCounter, log
from kiss_base.sockets import Socket, bound, is_local
from node_agent.application import messages
from node_agent.application.header import (
    MAX_NUMBER,
    RUN_BYTES,
    Duplicates,
    Header,
    header_bytes,
    split,
)
from node_agent.application.messages import Fate
from node_agent.application.settings import MAX_QUEUE, ApplicationSettings
from node_agent.mac.traffic.sources import APPLICATION_FRAMES, Traffic
from node_agent.types import State

MAX_APPLICATIONS = 64
# So that a busy application cannot make the node miss its slot.
_MESSAGES_A_TURN = 16


class _Held(NamedTuple):
    session: int
    ticket: int
    frame: bytes


class _Notice(NamedTuple):
    session: int
    ticket: int
    fate: str


@dataclass
class _Application:
    peer: bytes
    listens: bool = False
    unread: int = 0  # frames that it was too slow for, since the last one that it got


class Port(Traffic):
    """Never blocks: a slow or vanished application costs the node nothing."""

    def __init__(self, socket: Socket, settings: ApplicationSettings, node_id: str) -> None:
        self.max_payload = settings.frame_bytes - header_bytes(node_id)
        self._socket = socket
        self._capacity = settings.queue
        self._next = Header(secrets.token_bytes(RUN_BYTES), 0, node_id)
        self._held: deque[_Held] = deque()
        self._in_mac = 0  # how many at the front of `_held` the MAC has taken
        self._unsent_notices: deque[_Notice] = deque(maxlen=MAX_QUEUE)
        self._applications: dict[int, _Application] = {}  # by session, longest silent first
        self._duplicates = Duplicates()
        self._drops = DropCounter()

    def arrivals(self, room: int) -> int:
        return min(room, len(self._held) - self._in_mac)

    def next_payload(self) -> bytes:
        self._in_mac += 1
        return self._held[self._in_mac - 1].frame

    def finished(self, payload: bytes, acknowledged: bool) -> None:
        if not payload:  # a synthetic frame, from a checkpoint made with no application socket
            return
        session, ticket, _ = self._held.popleft()
        self._in_mac -= 1
        self._notify(_Notice(session, ticket, Fate.DELIVERED if acknowledged else Fate.DROPPED))

    def heard(self, payload: bytes) -> None:
        parts = split(payload)
        if parts is None:
            self._drops.add("foreign_frame", time.monotonic())
            return
        header, body = parts
        if not self._duplicates.is_new(header):
            return
        for session, application in list(self._applications.items()):
            if application.listens:
                sent = self._tell(session, "frame", header.sender, body, application.unread)
                application.unread = 0 if sent else application.unread + 1

    def pump(self) -> None:
        """Answer the applications' messages that have come."""
        for _ in range(_MESSAGES_A_TURN):
            try:
                peer, *parts = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            try:
                if len(parts) != 1:
                    raise ValueError("more than one part; use a DEALER socket")
                kind, session, *fields = messages.unpack(parts[0], messages.TO_NODE)
            except ValueError as error:
                self._drops.add("malformed_application", time.monotonic(), detail=str(error))
                self._put(peer, messages.pack("error", str(error)))
                continue
            self._note(session, peer)
            (self._on_hello if kind == "hello" else self._on_send)(session, *fields)

    def _note(self, session: int, peer: bytes) -> None:
        application = self._applications.pop(session, None) or _Application(peer)
        application.peer = peer
        self._applications[session] = application
        if len(self._applications) > MAX_APPLICATIONS:
            # A mere sender loses nothing by being forgotten: its notices wait for its next hello.
            *others, _ = self._applications
            del self._applications[min(others, key=lambda other: self._applications[other].listens)]

    def _on_hello(self, session: int, listen: bool, mark: int) -> None:
        self._applications[session].listens = listen
        for _ in range(len(self._unsent_notices)):
            notice = self._unsent_notices.popleft()
            if notice.session == session:
                self._notify(notice)
            else:
                self._unsent_notices.append(notice)
        owed = [ticket for own, ticket, _ in (*self._unsent_notices, *self._held) if own == session]
        self._tell(session, "ready", self._next.sender, self.max_payload, mark, owed)

    def _on_send(self, session: int, ticket: int, payload: bytes) -> None:
        if len(payload) > self.max_payload:
            self._tell(session, "too_long", ticket, self.max_payload)
        elif len(self._held) >= self._capacity:
            self._tell(session, "full", ticket)
        else:
            self._held.append(_Held(session, ticket, self._take_header().pack() + payload))
            self._tell(session, "queued", ticket)

    def _take_header(self) -> Header:
        header = self._next
        if header.number < MAX_NUMBER:
            self._next = header._replace(number=header.number + 1)
        else:
            self._next = Header(secrets.token_bytes(RUN_BYTES), 0, header.sender)
        return header

    def _notify(self, notice: _Notice) -> None:
        if not self._tell(notice.session, notice.fate, notice.ticket):
            self._unsent_notices.append(notice)

    def _tell(self, session: int, kind: str, *fields: object) -> bool:
        application = self._applications.get(session)
        return application is not None and self._put(application.peer, messages.pack(kind, *fields))

    def _put(self, peer: bytes, data: bytes) -> bool:
        try:
            self._socket.send_multipart([peer, data], zmq.NOBLOCK)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            self._applications = {
                session: known
                for session, known in self._applications.items()
                if known.peer != peer
            }
            return False
        return True

    def save(self) -> State:
        return {
            APPLICATION_FRAMES: [
                [session, ticket, base64.b64encode(frame).decode()]
                for session, ticket, frame in self._held
            ],
            "in_mac": self._in_mac,
            "notices": [list(notice) for notice in self._unsent_notices],
            "heard": self._duplicates.save(),
        }

    def restore(self, state: State) -> None:
        if APPLICATION_FRAMES not in state:
            return
        # Restored frames keep their headers, so a listener knows any that it has heard already.
        self._held = deque(
            _Held(session, ticket, base64.b64decode(frame))
            for session, ticket, frame in state[APPLICATION_FRAMES]
        )
        self._in_mac = state["in_mac"]
        self._unsent_notices.extend(_Notice(*notice) for notice in state["notices"])
        self._duplicates.restore(state["heard"])


@contextmanager
def open_port(settings: ApplicationSettings, node_id: str) -> Iterator[Port]:
    endpoint = settings.bind or ""
    if not is_local(endpoint):
        raise InputError(
            f"{endpoint} is open to other hosts, and the application socket is local only; "
            "use ipc://PATH or tcp://127.0.0.1:PORT"
        )
    if settings.frame_bytes <= header_bytes(node_id):
        raise InputError(
            f"application.frame_bytes = {settings.frame_bytes} leaves no room after this node's "
            f"header of {header_bytes(node_id)} bytes; raise it, or use a shorter id"
        )
    with bound(endpoint) as socket:
        socket.setsockopt(zmq.ROUTER_MANDATORY, 1)  # say so, when a message cannot be sent
        port = Port(socket, settings, node_id)
        log.info("application socket open", endpoint=endpoint, max_payload=port.max_payload)
        yield port
