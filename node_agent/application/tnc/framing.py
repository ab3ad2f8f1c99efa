"""What a client asks of a TNC, in KISS frames with G8BPQ's ACKMODE. There is no I/O here."""

from collections.abc import Callable
from typing import NamedTuple

from kiss_base.kiss_framing import Command, Deframer, encode
from node_agent.application.packet import MAX_PACKET_BYTES

__all__ = ["TAG_BYTES", "Command", "Decoder", "Request", "encode"]

TAG_BYTES = 2

_RETURN = 0xFF  # a whole type byte: "leave KISS mode", of which there is no other here


class Request(NamedTuple):
    """Data that a client wants sent. In ACKMODE, it gets `tag` back once that has happened."""

    data: bytes
    tag: bytes | None = None


class Decoder:
    """One client's stream of bytes, cut anywhere, as requests. A bad frame costs only itself."""

    def __init__(self, on_drop: Callable[[str], None]) -> None:
        self._on_drop = on_drop
        self._frames = Deframer(on_drop, 1 + TAG_BYTES + MAX_PACKET_BYTES)

    def feed(self, data: bytes) -> list[Request]:
        requests = map(self._request, self._frames.feed(data))
        return [request for request in requests if request is not None]

    def end(self) -> None:
        """The stream has ended."""
        self._frames.end()

    def _request(self, frame: bytes) -> Request | None:
        try:
            return _parse(frame)
        except _BadFrameError as error:
            self._on_drop(str(error))
            return None


class _BadFrameError(Exception):
    """Its text is the name under which the frame is counted."""


def _parse(frame: bytes) -> Request | None:
    """None for a command that is accepted and ignored, since the node learns its own timing."""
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
