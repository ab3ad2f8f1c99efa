import re
import sys
from dataclasses import asdict, replace
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slot_protocol import (
    MAX_FRAME_BYTES,
    Act,
    End,
    Feedback,
    Join,
    Leave,
    ProtocolError,
    Reason,
    Refused,
    Result,
    Welcome,
    decode_from_channel,
    decode_from_node,
    encode,
)

PAGE = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
FROM_NODE = [
    Join("a-1", 2**63 - 1),
    Act(3, False),
    Act(3, True),
    Act(2**40, True, bytes(MAX_FRAME_BYTES), 5, 6, 1),
    Leave(),
]
FROM_CHANNEL = [
    Welcome(0, 10_000),
    Feedback(9, Result.SUCCESS, b"heard"),
    *(Feedback(9, result) for result in Result),
    End(),
    *(Refused(reason) for reason in Reason),
]


@pytest.mark.parametrize(
    ("messages", "decode", "other_side"),
    [
        (FROM_NODE, decode_from_node, decode_from_channel),
        (FROM_CHANNEL, decode_from_channel, decode_from_node),
    ],
)
def test_a_message_is_read_by_the_side_that_it_is_meant_for(messages, decode, other_side):
    for message in messages:
        assert decode(encode(message)) == message
        with pytest.raises(ProtocolError, match="unknown message type"):
            other_side(encode(message))


@pytest.mark.parametrize(
    ("items", "kind"),
    [
        ({"type": "leave"}, "malformed"),
        ([1], "malformed"),
        ([True, "leave"], "malformed"),
        ([1, ["act"]], "malformed"),
        ([2, "leave"], "wrong_version"),
        ([1, "join", "../up", 1], "malformed"),
        ([1, "join", "a\n", 1], "malformed"),
        ([1, "join", 7, 1], "malformed"),
        ([1, "act", 1, True], "malformed"),
        ([1, "act", -1, True, None, 0, 0, 0], "malformed"),
        ([1, "act", 1.0, True, None, 0, 0, 0], "malformed"),
        ([1, "act", 1, 1, None, 0, 0, 0], "malformed"),
        ([1, "act", 1, True, "text", 0, 0, 0], "malformed"),
        ([1, "act", 1, False, b"sensing", 0, 0, 0], "malformed"),
        ([1, "act", 1, True, None, 2**31, 0, 0], "malformed"),
        ([1, "act", 1, True, bytes(MAX_FRAME_BYTES + 1), 0, 0, 0], "oversized"),
        ([1, "leave", bytes(5000)], "oversized"),
    ],
)
def test_a_channel_refuses(items, kind):
    with pytest.raises(ProtocolError) as error:
        decode_from_node(msgpack.packb(items))
    assert error.value.kind == kind


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xc1",
        b"\xdd\xff\xff\xff\xff",
        b"\x91" * 4000,
        encode(End()) + b"\0",
        msgpack.packb([1, "feedback", 1, 6, None]),
        msgpack.packb([1, "feedback", 1, int(Result.ACK), b"frame"]),
        msgpack.packb([1, "refused", "because"]),
    ],
    ids=range(8),
)
def test_a_node_refuses(data):
    with pytest.raises(ProtocolError):
        decode_from_channel(data)


EDGES = [-1, 0, 1, 5, 6, 2**31 - 1, 2**31, 2**63 - 1, 2**63, 1.0, True, False, None, "", "1", [1]]
EDGES += [b"", b"act", bytes(MAX_FRAME_BYTES), bytes(MAX_FRAME_BYTES + 1), msgpack.ExtType(1, b"")]
SENT_IN_EVERY_SLOT = [
    (decode_from_node, [1, "act", 7, True, b"hi", 1, 2, 3]),
    (decode_from_node, [1, "act", 7, False, None, 0, 0, 0]),
    (decode_from_channel, [1, "feedback", 7, 1, b"hi"]),
    (decode_from_channel, [1, "feedback", 7, 0, None]),
]


def verdict(decode, data):
    try:
        return repr(decode(data))
    except ProtocolError as error:
        return error.kind, str(error)


@pytest.mark.parametrize(("decode", "items"), SENT_IN_EVERY_SLOT)
def test_the_quick_reader_agrees_with_the_general_one(decode, items):
    for place in range(len(items)):
        for value in EDGES:
            changed = [*items[:place], value, *items[place + 1 :]]
            longer = [*changed, "a later field"]  # which only the general reader takes
            assert verdict(decode, msgpack.packb(changed)) == verdict(decode, msgpack.packb(longer))


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.sampled_from(SENT_IN_EVERY_SLOT), st.integers(0, 15), st.binary(max_size=3))
def test_damaged_bytes_are_refused_or_read_as_msgpack_reads_them(case, place, damage):
    decode, items = case
    data = msgpack.packb(items)
    data = data[:place] + damage + data[place + 1 :]
    try:
        message = decode(data)
    except ProtocolError:
        return
    written = msgpack.unpackb(encode(message))
    assert msgpack.unpackb(data)[: len(written)] == written


def test_the_functions_for_dataclasses_take_an_act_and_a_feedback():
    assert replace(Act(1, True, b"hi"), slot=2) == Act(2, True, b"hi")
    assert asdict(Feedback(1, Result.ACK)) == {"slot": 1, "result": Result.ACK, "frame": None}
    act = Act(1, True)
    act.slot = 2
    assert {act} == {Act(2, True)}


def test_later_fields_are_ignored():
    assert decode_from_channel(msgpack.packb([1, "welcome", 4, 0, "new"])) == Welcome(4)


def test_any_version_can_say_wrong_version():
    refusal = msgpack.packb([7, "refused", "wrong_version"])
    assert decode_from_channel(refusal) == Refused(Reason.WRONG_VERSION)


def test_the_bytes_on_the_page_are_right():
    assert encode(Act(7, True, b"hi")).hex(" ") in PAGE


def test_the_node_on_the_page_runs(start, endpoint):
    emulator = start("emulator", "--bind", endpoint, "--slots", 500, "--json")
    source = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    node = start(endpoint, command=[sys.executable, "-c", source])
    assert (emulator.wait(), node.wait()) == (0, 0)
    assert '"id": "mine"' in emulator.stdout
    assert '"slots": 500' in emulator.stdout


def test_the_frame_of_a_missed_slot_travels_where_release_0_1_0_does_not_look():
    late = Feedback(7, Result.MISSED, b"hi")
    assert msgpack.unpackb(encode(late)) == [1, "feedback", 7, 5, None, b"hi"]
    assert decode_from_channel(encode(late)) == late
