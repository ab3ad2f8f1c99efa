"""Messages to bytes and back. Whatever `decode_*` returns has been checked field by field."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgpack
import msgspec

from slot_protocol.messages import (
    MAX_FRAME_BYTES,
    MAX_LANES,
    MAX_MESSAGE_BYTES,
    VERSION,
    Act,
    ChannelMessage,
    End,
    Feedback,
    Join,
    Leave,
    Message,
    NodeMessage,
    Reason,
    Refused,
    Result,
    Welcome,
)

NODE_ID_RULE = "1 to 64 letters, digits, '_', '.' or '-', starting with a letter or a digit"
MAX_COUNT = 2**31 - 1
_MAX_INTEGER = 2**63 - 1
_NODE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_RESULTS = tuple(Result)
_LAST_RESULT = len(Result) - 1

# Each message's type on the wire, and the fields that follow it.
_FIELDS = {
    "join": ("node_id", "session"),
    "act": ("slot", "transmit", "frame", "waited", "offered", "dropped"),
    "leave": (),
    "welcome": ("slot", "slot_us"),
    "feedback": ("slot", "result", "frame"),
    "end": (),
    "refused": ("reason",),
}
_TYPES = {kind: kind.__name__.lower() for kind in get_args(Message)}

_M = TypeVar("_M")

_pack = msgspec.msgpack.Encoder().encode
_unpack: Callable[[bytes], Any] = msgpack.unpackb

# A faultless act or feedback, as sent in every slot, is read and checked in one call. Any other
# message goes to `_decode`, which knows them all and can say what is wrong with one.
_Slot = Annotated[int, msgspec.Meta(ge=0, le=_MAX_INTEGER)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_COUNT)]
_Frame = Annotated[bytes, msgspec.Meta(max_length=MAX_FRAME_BYTES)] | None
_unpack_act = msgspec.msgpack.Decoder(
    tuple[Literal[1], Literal["act"], _Slot, bool, _Frame, _Count, _Count, _Count]
).decode
_unpack_feedback = msgspec.msgpack.Decoder(
    tuple[Literal[1], Literal["feedback"], _Slot, Result, _Frame]
).decode
_SUCCESS = Result.SUCCESS


class ProtocolError(Exception):
    """The peer sent something invalid. `kind` is oversized, wrong_version or malformed."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind
        self.in_join = False  # whether the peer seems to have meant a join


def is_node_id(text: object) -> bool:
    """Ids also name files and folders, so the alphabet is narrow."""
    return isinstance(text, str) and _NODE_ID.fullmatch(text) is not None


def encode(message: Message) -> bytes:
    # These two are sent in every slot, so they skip the table.
    if type(message) is Act:
        slot, transmit, frame = message.slot, message.transmit, message.frame
        waited, offered, dropped = message.waited, message.offered, message.dropped
        return _pack((VERSION, "act", slot, transmit, frame, waited, offered, dropped))
    if type(message) is Feedback:
        if message.frame is not None and message.result is Result.MISSED:
            # Release 0.1.0 refuses a frame in its usual place here, and ignores further fields.
            missed = int(Result.MISSED)
            return _pack((VERSION, "feedback", message.slot, missed, None, message.frame))
        return _pack((VERSION, "feedback", message.slot, int(message.result), message.frame))
    name = _TYPES.get(type(message))
    if name is None:
        raise TypeError(f"not a slot protocol message: {message!r}")
    values = [getattr(message, field) for field in _FIELDS[name]]
    if type(message) is Refused and (message.detail or message.reason is Reason.MALFORMED):
        values.append(message.detail)
    if type(message) is Join and message.asks_frame_bytes:
        values += message.lanes, True
    elif type(message) is Welcome and message.frame_bytes:
        values += message.lanes, message.frame_bytes
    elif isinstance(message, Join | Welcome) and message.lanes > 1:
        values.append(message.lanes)
    return _pack((VERSION, name, *values))


def decode_from_node(data: bytes) -> NodeMessage:
    """What a channel calls on the bytes that it receives."""
    try:
        _, _, slot, transmit, frame, waited, offered, dropped = _unpack_act(data)
        if transmit or frame is None:
            return Act(slot, transmit, frame, waited, offered, dropped)
    except (msgspec.DecodeError, UnicodeError):
        pass
    try:
        return _decode(data, _FROM_NODE)
    except ProtocolError as error:
        # By the bytes, so that a join written as a map, or as JSON, is known for one too.
        error.in_join = b"join" in data
        raise


def decode_from_channel(data: bytes) -> ChannelMessage:
    """What a node calls on the bytes that it receives."""
    try:
        _, _, slot, result, frame = _unpack_feedback(data)
        if frame is None or result is _SUCCESS:
            return Feedback(slot, result, frame)
    except (msgspec.DecodeError, UnicodeError):
        pass
    return _decode(data, _FROM_CHANNEL)


def _decode(data: bytes, readers: dict[str, Callable[[list[Any]], _M]]) -> _M:
    if len(data) > MAX_MESSAGE_BYTES:
        raise ProtocolError("oversized", f"{len(data)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    try:
        items = _unpack(data)
    except (ValueError, TypeError, OverflowError) as error:
        raise _malformed("not one msgpack value") from error
    if type(items) is not list or len(items) < 2 or type(items[0]) is not int:
        raise _malformed("not an array that starts with an integer version and a type")
    # This refusal has the same form in every version, so that any peer can read it.
    if items[0] != VERSION and items[1:3] != ["refused", Reason.WRONG_VERSION]:
        raise ProtocolError("wrong_version", f"version {items[0]}; this side speaks {VERSION}")
    reader = readers.get(items[1]) if type(items[1]) is str else None
    if reader is None:
        raise _malformed("unknown message type")
    try:
        return reader(items)
    except IndexError:
        missing = ", ".join(_FIELDS[items[1]][len(items) - 2 :])
        raise _malformed(f"{items[1]} has too few fields: it lacks {missing}") from None


def _malformed(detail: str) -> ProtocolError:
    return ProtocolError("malformed", detail)


def _integer(value: Any, name: str, limit: int = _MAX_INTEGER) -> int:
    if type(value) is int and 0 <= value <= limit:
        return value
    found = ", not a float" if type(value) is float else ""
    raise _malformed(f"{name} must be an integer from 0 to {limit}{found}")


def _frame(value: Any, allowed: bool) -> bytes:
    if not allowed:
        raise _malformed("frame must be nil here")
    if type(value) is not bytes:
        raise _malformed("frame must be binary or nil")
    if len(value) > MAX_FRAME_BYTES:
        raise ProtocolError(
            "oversized", f"a frame of {len(value)} bytes; the limit is {MAX_FRAME_BYTES}"
        )
    return value


def _read_join(items: list[Any]) -> Join:
    if not is_node_id(items[2]):
        raise _malformed(f"node_id must be a string of {NODE_ID_RULE}")
    return Join(items[2], _integer(items[3], "session"), _lanes(items), _last(items) is True)


def _read_welcome(items: list[Any]) -> Welcome:
    size = _last(items)
    size = size if type(size) is int and 1 <= size <= MAX_FRAME_BYTES else 0
    return Welcome(_integer(items[2], "slot"), _integer(items[3], "slot_us"), _lanes(items), size)


def _last(items: list[Any]) -> Any:
    """The field after the lanes, which means something only if they do."""
    has_lanes = len(items) > 5 and type(items[4]) is int and items[4] == _lanes(items)
    return items[5] if has_lanes else None


def _lanes(items: list[Any]) -> int:
    """Release 0.1.0 let anything stand here, so nothing is refused."""
    lanes = items[4] if len(items) > 4 else 1
    return lanes if type(lanes) is int and 1 <= lanes <= MAX_LANES else 1


def _read_act(items: list[Any]) -> Act:
    transmit, frame = items[3], items[4]
    if type(transmit) is not bool:
        raise _malformed("transmit must be a boolean")
    return Act(
        _integer(items[2], "slot"),
        transmit,
        None if frame is None else _frame(frame, transmit),
        _integer(items[5], "waited", MAX_COUNT),
        _integer(items[6], "offered", MAX_COUNT),
        _integer(items[7], "dropped", MAX_COUNT),
    )


def _read_feedback(items: list[Any]) -> Feedback:
    result, frame = _RESULTS[_integer(items[3], "result", _LAST_RESULT)], items[4]
    if frame is not None:
        frame = _frame(frame, result is Result.SUCCESS)
    elif len(items) > 5 and result is Result.MISSED and type(items[5]) is bytes:
        frame = _frame(items[5], allowed=True)
    return Feedback(_integer(items[2], "slot"), result, frame)


def _read_refused(items: list[Any]) -> Refused:
    try:
        reason = Reason(items[2])
    except ValueError:
        raise _malformed("unknown reason") from None
    has_detail = (
        reason in (Reason.MALFORMED, Reason.NOT_ADMITTED)
        and len(items) > 3
        and type(items[3]) is str
    )
    return Refused(reason, items[3] if has_detail else "")


_FROM_NODE: dict[str, Callable[[list[Any]], NodeMessage]] = {
    "join": _read_join,
    "act": _read_act,
    "leave": lambda _: Leave(),
}
_FROM_CHANNEL: dict[str, Callable[[list[Any]], ChannelMessage]] = {
    "welcome": _read_welcome,
    "feedback": _read_feedback,
    "end": lambda _: End(),
    "refused": _read_refused,
}
