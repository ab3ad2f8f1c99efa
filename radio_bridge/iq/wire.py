"""The messages of GNU Radio's ZeroMQ stream blocks, for complex64 items with `pass_tags` on.

A message is a header, its tags, and then samples. A tag is an offset and three values (key, value,
source) in GNU Radio's PMT serialisation, which is big-endian though the header is not.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radio_bridge.iq.modem import Samples

# Whole seconds and a fraction, as UHD gives and takes a time.
Time = tuple[int, float]
Value = bool | int | Time  # of a tag that the bridge writes

_HEADER = struct.Struct("<HBQQ")
_OFFSET = struct.Struct("<Q")
_MAGIC, _VERSION = 0x5FF0, 1
_SAMPLE_BYTES = 8
_MAX_DEPTH = 64

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NULL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM_VECTOR, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NULL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _COMPLEX: ">16s", _UINT64: ">Q", _INT64: ">q"}
# By a uniform vector's element type: u8, s8, ... s64, f32, f64, c32, c64.
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class WireError(Exception):
    """The bytes are not a tagged stream message."""


class Tag(NamedTuple):
    """`at` counts samples from the start of the message."""

    at: int
    key: object
    value: object


class Chunk(NamedTuple):
    """`offset` is how many samples the flowgraph's sink had sent before these."""

    offset: int
    samples: Samples
    tags: list[Tag]


def pack(samples: Samples, tags: Sequence[tuple[int, str, Value]], offset: int = 0) -> bytes:
    parts = [_HEADER.pack(_MAGIC, _VERSION, offset, len(tags))]
    for at, key, value in tags:
        name = key.encode()
        parts.append(_OFFSET.pack(offset + at) + struct.pack(">BH", _SYMBOL, len(name)) + name)
        if isinstance(value, bool):
            parts.append(bytes([_TRUE if value else _FALSE]))
        elif isinstance(value, int):
            parts.append(struct.pack(">BQ", _UINT64, value))
        else:
            parts.append(struct.pack(">BIBQBd", _TUPLE, 2, _UINT64, value[0], _DOUBLE, value[1]))
        parts.append(bytes([_FALSE]))
    return b"".join((*parts, samples.tobytes()))


def unpack(data: bytes) -> Chunk:
    try:
        magic, version, offset, tag_count = _HEADER.unpack_from(data)
        if (magic, version) != (_MAGIC, _VERSION):
            raise WireError("no tag header; turn on pass_tags in the flowgraph's ZeroMQ sink")
        cursor = _HEADER.size
        tags = []
        for _ in range(tag_count):
            (at,) = _OFFSET.unpack_from(data, cursor)
            key, cursor = _read_value(data, cursor + _OFFSET.size)
            value, cursor = _read_value(data, cursor)
            _, cursor = _read_value(data, cursor)
            tags.append(Tag(at - offset, key, value))
    except (struct.error, IndexError):
        raise WireError("the tag header is cut short") from None
    if cursor > len(data) or (len(data) - cursor) % _SAMPLE_BYTES:
        raise WireError("not a whole number of complex64 samples")
    # Copied, because the header leaves the samples unaligned.
    samples = np.frombuffer(data[cursor:], np.complex64)
    if any(not 0 <= tag.at < len(samples) for tag in tags):
        raise WireError("a tag lies outside its message")
    return Chunk(offset, samples, tags)


def _read_value(data: bytes, cursor: int, depth: int = 0) -> tuple[object, int]:
    """One PMT and where it ends. Types that no tag of ours uses are only stepped over."""
    kind, cursor = data[cursor], cursor + 1
    if kind in _CONSTANTS:
        return _CONSTANTS[kind], cursor
    if kind in _NUMBERS:
        form = _NUMBERS[kind]
        return struct.unpack_from(form, data, cursor)[0], cursor + struct.calcsize(form)
    if kind == _SYMBOL:
        end = cursor + 2 + struct.unpack_from(">H", data, cursor)[0]
        return data[cursor + 2 : end].decode(errors="replace"), end
    if kind == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", data, cursor)
        return None, cursor + 6 + padding + count * _ELEMENT_BYTES[element]
    if kind in (_PAIR, _DICT):
        count = 2
    elif kind in (_VECTOR, _TUPLE):
        count, cursor = struct.unpack_from(">I", data, cursor)[0], cursor + 4
    else:
        raise WireError(f"a tag holds a value of unknown type {kind:#x}")
    if depth == _MAX_DEPTH:
        raise WireError("a tag is nested too deeply")
    items = []
    for _ in range(count):
        item, cursor = _read_value(data, cursor, depth + 1)
        items.append(item)
    return tuple(items), cursor
