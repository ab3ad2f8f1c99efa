"""The messages between an application and its node. docs/protocol.md is the specification."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import msgpack

VERSION = 1

# The name and type of each field, by the name of the message.
Shapes = Mapping[str, Mapping[str, type]]
TO_NODE: Shapes = {
    "hello": {"session": int, "listen": bool, "mark": int},
    "send": {"session": int, "ticket": int, "payload": bytes},
}
TO_APPLICATION: Shapes = {
    "ready": {"node_id": str, "max_payload": int, "mark": int, "owed": list},
    "queued": {"ticket": int},
    "full": {"ticket": int},
    "too_long": {"ticket": int, "max_payload": int},
    "delivered": {"ticket": int},
    "dropped": {"ticket": int},
    "frame": {"sender": str, "payload": bytes, "unread": int},
    "error": {"text": str},
}


class Fate(StrEnum):
    """What became of a frame."""

    DELIVERED = "delivered"  # the access point acknowledged it
    DROPPED = "dropped"  # no attempt was acknowledged
    UNKNOWN = "unknown"  # the node crashed while it held the frame


def pack(kind: str, *fields: object) -> bytes:
    data: bytes = msgpack.packb([VERSION, kind, *fields])
    return data


def unpack(data: bytes, shapes: Shapes) -> list[Any]:
    """The message's name and its fields, or a ValueError that says what is wrong."""
    try:
        message = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ValueError("not msgpack") from None
    if type(message) is not list or len(message) < 2:
        raise ValueError("not an array of a version, a name and fields")
    version, kind, *fields = message
    if version != VERSION:
        raise ValueError(f"not version {VERSION} of the application protocol")
    if type(kind) is not str or kind not in shapes:
        raise ValueError(f"not one of the messages {', '.join(shapes)}")
    shape = shapes[kind]
    if len(fields) < len(shape):
        raise ValueError(f"the fields of {kind} are {', '.join(shape)}")
    known = fields[: len(shape)]  # later releases may add fields
    for (name, wanted), value in zip(shape.items(), known, strict=True):
        if type(value) is not wanted:
            raise ValueError(
                f"{name} in {kind} must be {wanted.__name__}, not {type(value).__name__}"
            )
    return [kind, *known]
