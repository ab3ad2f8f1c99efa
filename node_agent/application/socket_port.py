"""The node's end of the application socket."""

import base64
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
from node_agent.application.header import Duplicates, Header, Numbering, header_bytes, split
from node_agent.application.messages import Fate
from node_agent.application.packet import Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.settings import MAX_QUEUE, ApplicationSettings
from node_agent.traffic.sources import APPLICATION_FRAMES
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


class SocketPort(Port):
    """Its packets get their header as they are queued, and keep it in a checkpoint.

    A listener therefore knows those that a node sends again after a crash.
    """

    kind = Kind.APPLICATION

    def __init__(
        self, socket: Socket, settings: ApplicationSettings, node_id: str, drops: DropCounter
    ) -> None:
        super().__init__(drops)
        self.max_payload = settings.frame_bytes - header_bytes(node_id)
        self._socket = socket
        self._node_id = node_id
        self._capacity = settings.queue
        self._numbering = Numbering()
        self._held: deque[_Held] = deque()
        self._taken = 0  # how many at the front of `_held` the link has taken
        self._unsent_notices: deque[_Notice] = deque(maxlen=MAX_QUEUE)
        self._applications: dict[int, _Application] = {}  # by session, longest silent first
        self._duplicates = Duplicates()

    def wants_frame(self) -> bool:
        return self._taken < len(self._held)

    def take(self) -> Outgoing | None:
        if not self.wants_frame():
            return None
        frame = self._held[self._taken].frame
        self._taken += 1
        return Outgoing(frame, ticket=frame)

    def finished(self, ticket: bytes, acknowledged: bool) -> None:
        """The ticket is the frame itself, so that it also fits one from a checkpoint."""
        if self._held and self._held[0].frame == ticket:
            held = self._held.popleft()
            self._taken = max(0, self._taken - 1)
            fate = Fate.DELIVERED if acknowledged else Fate.DROPPED
            self._notify(_Notice(held.session, held.ticket, fate))

    def deliver(self, packet: Packet) -> None:
        parts = split(packet.payload)
        if parts is None:
            self.drops.add("malformed_frame")
            return
        header, body = parts
        if not self._duplicates.is_new(header):
            return
        for session, application in list(self._applications.items()):
            if application.listens:
                sent = self._tell(session, "frame", header.sender, body, application.unread)
                application.unread = 0 if sent else application.unread + 1

    def poll(self) -> None:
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
                self.drops.add("malformed_application", detail=str(error))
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
        self._tell(session, "ready", self._node_id, self.max_payload, mark, owed)

    def _on_send(self, session: int, ticket: int, payload: bytes) -> None:
        if len(payload) > self.max_payload:
            self._tell(session, "too_long", ticket, self.max_payload)
        elif len(self._held) >= self._capacity:
            self._tell(session, "full", ticket)
        else:
            header = Header(*self._numbering.take(), self._node_id)
            self._held.append(_Held(session, ticket, header.pack() + payload))
            self._tell(session, "queued", ticket)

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
            "notices": [list(notice) for notice in self._unsent_notices],
            "heard": self._duplicates.save(),
        }

    def restore(self, state: State) -> None:
        if APPLICATION_FRAMES not in state:
            return
        self._held = deque(
            _Held(session, ticket, base64.b64decode(frame))
            for session, ticket, frame in state[APPLICATION_FRAMES]
        )
        self._unsent_notices.extend(_Notice(*notice) for notice in state["notices"])
        self._duplicates.restore(state["heard"])


@contextmanager
def open_socket_port(
    settings: ApplicationSettings, node_id: str, drops: DropCounter
) -> Iterator[SocketPort]:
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
        port = SocketPort(socket, settings, node_id, drops)
        log.info("application socket open", endpoint=endpoint, max_payload=port.max_payload)
        yield port
