"""KISS framing (Chepponis and Karn, 1987) with G8BPQ's ACKMODE, without I/O."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from node_agent.application.packet import MAX_PACKET_BYTES

TAG_BYTES = 2

FEND, FESC, TFEND, TFESC = b"\xc0", b"\xdb", b"\xdc", b"\xdd"
_RETURN = 0xFF  # a whole type byte: "leave KISS mode", of which there is no other here
# A type byte, a tag and the data, with every byte escaped.
_MAX_ESCAPED_BYTES = 2 * (1 + TAG_BYTES + MAX_PACKET_BYTES)


class Command(IntEnum):
    """The low four bits of a frame's first byte. The high four are the TNC's radio port."""

    DATA = 0
    TX_DELAY = 1
    PERSISTENCE = 2
    SLOT_TIME = 3
    TX_TAIL = 4
    FULL_DUPLEX = 5
    SET_HARDWARE = 6
    ACKMODE = 12


class Request(NamedTuple):
    """Data that a client wants sent. In ACKMODE, it gets `tag` back once that has happened."""

    data: bytes
    tag: bytes | None = None


def encode(command: Command, data: bytes) -> bytes:
    escaped = data.replace(FESC, FESC + TFESC).replace(FEND, FESC + TFEND)
    return FEND + bytes([command]) + escaped + FEND


class Decoder:
    """One client's stream of bytes, cut anywhere, as requests. A bad frame costs only itself."""

    def __init__(self, on_drop: Callable[[str], None]) -> None:
        self._on_drop = on_drop
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Request]:
        *frames, unfinished = (self._unfinished + data).split(FEND)
        self._unfinished = unfinished[: _MAX_ESCAPED_BYTES + 1]  # enough to show it is too long
        requests = [self._request(frame) for frame in frames if frame]
        return [request for request in requests if request is not None]

    def end(self) -> None:
        """The stream has ended."""
        if self._unfinished:
            self._unfinished = b""
            self._on_drop("unfinished")

    def _request(self, escaped: bytes) -> Request | None:
        try:
            return _parse(escaped)
        except _BadFrameError as error:
            self._on_drop(str(error))
            return None


class _BadFrameError(Exception):
    """Its text is the name under which the frame is counted."""


def _parse(escaped: bytes) -> Request | None:
    """None for a command that is accepted and ignored, since the node learns its own timing."""
    if len(escaped) > _MAX_ESCAPED_BYTES:
        raise _BadFrameError("too_long")
    # KISS would carry on past a bad escape, but that puts a damaged frame on the air.
    if escaped.count(FESC) != escaped.count(FESC + TFEND) + escaped.count(FESC + TFESC):
        raise _BadFrameError("bad_escape")
    frame = escaped.replace(FESC + TFEND, FEND).replace(FESC + TFESC, FESC)
    port, command = divmod(frame[0], 16)
    if frame[0] == _RETURN or Command.TX_DELAY <= command <= Command.SET_HARDWARE:
        return None
    if command == Command.DATA:
        request = Request(frame[1:])
    elif command == Command.ACKMODE:
        request = Request(frame[1 + TAG_BYTES :], frame[1 : 1 + TAG_BYTES])
    else:
        raise _BadFrameError("unknown_command")
    if port != 0:
        raise _BadFrameError("other_port")
    if not request.data:
        raise _BadFrameError("empty")
    if len(request.data) > MAX_PACKET_BYTES:
        raise _BadFrameError("too_long")
    return request
