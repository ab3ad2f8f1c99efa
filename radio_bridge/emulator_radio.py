"""The channel emulator as a radio: the shortest example of a driver."""

import secrets
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import zmq

from kiss_base.errors import InputError
from kiss_base.logs import DropCounter
from kiss_base.sockets import Socket, connected
from radio_bridge.driver import Report
from slot_protocol import (
    MAX_FRAME_BYTES,
    NODE_ID_RULE,
    Act,
    ChannelMessage,
    End,
    Feedback,
    Join,
    Leave,
    NodeMessage,
    ProtocolError,
    Reason,
    Refused,
    Result,
    Welcome,
    decode_from_channel,
    encode,
    is_node_id,
)

_REPEAT_AFTER_S = 1.0


class EmulatorRadio:
    """A `Radio` that joins the emulator at `connect`, under `id` or else a random one."""

    max_frame_bytes = MAX_FRAME_BYTES

    def __init__(self, connect: str = "tcp://127.0.0.1:5555", id: str | int | None = None) -> None:
        node_id = f"bridge-{secrets.token_hex(4)}" if id is None else str(id)
        if not is_node_id(node_id):
            raise InputError(f"the emulator driver's id must be {NODE_ID_RULE}")
        self.slot_us = 0
        self._stack = ExitStack()
        self._socket = self._stack.enter_context(connected(str(connect)))
        self.waitables: Sequence[Socket | int] = (self._socket,)
        self._join = Join(node_id, secrets.randbits(63))
        self._slot: int | None = None  # None until welcomed
        self._unanswered: NodeMessage | None = self._join
        self._repeat_at = 0.0
        self._ended = False
        self._drops = DropCounter()

    def poll(self, now: float) -> list[Report]:
        if self._ended:
            raise EOFError
        reports = []
        while self._socket.poll(0):
            try:
                report = self._take(decode_from_channel(self._socket.recv()))
            except ProtocolError as error:
                self._drops.add(error.kind, now, detail=str(error))
                continue
            if report:
                reports.append(report)
                self._unanswered, self._repeat_at = None, now + _REPEAT_AFTER_S
        if self._unanswered and now >= self._repeat_at:
            self._repeat_at = now + _REPEAT_AFTER_S
            self._send(self._unanswered)
        return reports

    def act(self, transmit: bool, frame: bytes | None) -> None:
        if self._slot is not None:
            self._unanswered = Act(self._slot, transmit, frame)
            self._send(self._unanswered)

    def close(self) -> None:
        self._send(Leave())
        self._stack.close()

    def _take(self, message: ChannelMessage) -> Report | None:
        match message:
            case Welcome() if self._slot is None:
                self._slot, self.slot_us = message.slot, message.slot_us
                return Report(Result.MISSED)
            case Feedback() if self._slot is not None and message.slot >= self._slot:
                in_step = message.slot == self._slot
                self._slot = message.slot + 1
                return Report(message.result, message.frame) if in_step else Report(Result.MISSED)
            case End():
                self._ended = True
            case Refused(Reason.NOT_JOINED):
                self._slot, self._unanswered, self._repeat_at = None, self._join, 0.0
            case Refused(reason, detail):
                raise InputError(f"the emulator refused {self._join.node_id}: {detail or reason}")
        return None

    def _send(self, message: NodeMessage) -> None:
        # A full queue means the emulator is away, and the message is repeated when it is back.
        with suppress(zmq.Again):
            self._socket.send(encode(message))
