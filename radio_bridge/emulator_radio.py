"""The channel emulator as a radio: the shortest example of a driver."""

import secrets
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

import zmq

from kiss_base.errors import InputError, RefusedError
from kiss_base.logs import DropCounter
from kiss_base.sockets import Socket, connected, has_message
from radio_bridge.driver import Report
from slot_protocol import (
    MAX_FRAME_BYTES,
    NODE_ID_RULE,
    Join,
    Leave,
    NodeMessage,
    ProtocolError,
    Result,
    decode_from_channel,
    encode,
    is_node_id,
)
from slot_protocol.node_side import NodeSide


class EmulatorRadio(NodeSide):
    """A `Radio` that joins the emulator at `connect`, under `id` or else a random one."""

    max_frame_bytes = MAX_FRAME_BYTES

    def __init__(self, connect: str = "tcp://127.0.0.1:5555", id: str | int | None = None) -> None:
        node_id = f"bridge-{secrets.token_hex(4)}" if id is None else str(id)
        if not is_node_id(node_id):
            raise InputError(f"the emulator driver's id must be {NODE_ID_RULE}")
        super().__init__(Join(node_id, secrets.randbits(63)), DropCounter().add, RefusedError)
        self._stack = ExitStack()
        self._socket = self._stack.enter_context(connected(str(connect)))
        self.waitables: Sequence[Socket | int] = (self._socket,)
        self._reports: list[Report] = []
        self._awaits_act = False
        self._send(self.start(time.monotonic()))

    @property
    def slot_us(self) -> int:
        return round(self.slot_s * 1e6)

    def poll(self, now: float) -> list[Report]:
        if self.finished:
            raise EOFError
        self._reports = []
        while has_message(self._socket):
            was_joined = self.joined
            try:
                self._send(self.receive(decode_from_channel(self._socket.recv()), now))
            except ProtocolError as error:
                self._on_drop(error.kind, now, detail=str(error))
            if self.joined and not was_joined and not self._reports:
                self._reports.append(Report(Result.MISSED))  # only a report opens a slot
        if not (self.joined and self._awaits_act):
            self._send(self.tick(now))
        return self._reports

    def note_queue(self, waited: int, offered: int, dropped: int) -> None:
        if self._act is not None:
            self._act = replace(self._act, waited=waited, offered=offered, dropped=dropped)

    def act(self, transmit: bool, frame: bytes | None) -> None:
        if self.joined and self._act is not None:
            self._act = replace(self._act, transmit=transmit, frame=frame)
            self._awaits_act, self._last_sent = False, time.monotonic()
            self._send(self._act)

    def close(self) -> None:
        self._send(Leave())
        self._stack.close()

    def _decide(self, slot: int) -> None:
        self._awaits_act = True

    def _apply_feedback(self, result: Result, frame: bytes | None) -> None:
        self._reports.append(Report(result, frame))

    def _send(self, message: NodeMessage | None) -> None:
        # A full queue means the emulator is away, and the message is repeated when it is back.
        if message is not None:
            with suppress(zmq.Again):
                self._socket.send(encode(message))
