"""A peer that writes the protocol wrongly is told where, by the emulator and by a bridge alike."""

import json

import msgpack
import pytest

from kiss_base.sockets import connected
from slot_protocol import ProtocolError, Reason, decode_from_channel, decode_from_node
from slot_protocol.refusals import Refusals
from tests.processes import PATIENCE_S

FLOAT_SESSION = [1, "join", "js", 2.0**52]


def fault_in(message):
    with pytest.raises(ProtocolError) as error:
        decode_from_node(message if isinstance(message, bytes) else msgpack.packb(message))
    return error.value


@pytest.mark.parametrize(
    ("message", "named"),
    [
        (FLOAT_SESSION, f"session must be an integer from 0 to {2**63 - 1}, not a float"),
        ([1, "join", "a", 2**63], "session must be"),
        ([1, "join", "a", "7"], "session must be"),
        ([1, "join", "a"], "lacks session"),
        ([1, "join"], "lacks node_id, session"),
        ([1, "join", 7, 1], "node_id must be a string"),
        ([1.0, "join", "a", 1], "integer version"),
        ({"type": "join"}, "not an array"),
        (json.dumps([1, "join", "a", 1]).encode(), "not one msgpack value"),
    ],
)
def test_a_malformed_join_is_refused_with_its_fault(message, named):
    refusal = Refusals().answer("peer", fault_in(message), 0, joined=False)
    assert refusal.reason is Reason.MALFORMED
    assert named in refusal.detail


@pytest.mark.parametrize(
    ("message", "named"),
    [
        ([1, "act", 0, 1, None, 0, 0, 0], "transmit must be"),
        ([1, "act", 0, True, "text", 0, 0, 0], "frame must be"),
        ([1, "act", 0, True, bytes(2049), 0, 0, 0], "frame of 2049 bytes"),
        ([1, "act", 0, True, None], "lacks waited, offered, dropped"),
    ],
)
def test_any_other_fault_is_told_only_to_a_node_that_has_joined(message, named):
    assert Refusals().answer("peer", fault_in(message), 0, joined=False) is None
    assert named in Refusals().answer("peer", fault_in(message), 0, joined=True).detail


def test_refusals_are_limited_for_each_peer_and_in_all():
    refusals, fault = Refusals(), fault_in(FLOAT_SESSION)

    def answered(peers, now):
        return sum(bool(refusals.answer(peer, fault, now, joined=False)) for peer in peers)

    assert answered(["one"] * 100, 0) == 1
    assert answered(["one", "another"], 0.9) == 1
    assert answered(["one"], 1) == 1
    assert answered(range(1000), 2) == 32


@pytest.mark.parametrize("extra", [[], [7]])
def test_a_refusal_needs_no_detail(extra):
    assert decode_from_channel(msgpack.packb([1, "refused", "malformed", *extra])).detail == ""


@pytest.mark.parametrize("through_a_bridge", [False, True])
def test_a_channel_names_the_field_and_then_takes_the_right_message(
    start, endpoint, through_a_bridge
):
    patient = [f"--set={part}.timeout_s={PATIENCE_S}" for part in ("emulator", "bridge")]
    start("emulator", "--bind", endpoint, patient[0])
    if through_a_bridge:
        radio = ["--driver=emulator", f"--set=bridge.options.connect={endpoint}"]
        endpoint += "-bridge"
        start("bridge", "--bind", endpoint, *radio, patient[1])
    with connected(endpoint) as node:

        def ask(message):
            node.send(msgpack.packb(message))
            assert node.poll(1000 * PATIENCE_S)
            return msgpack.unpackb(node.recv())

        assert ask(FLOAT_SESSION) == [1, "refused", "malformed", str(fault_in(FLOAT_SESSION))]
        assert ask([1, "join", "js", 2**52]) == [1, "welcome", 0, 0]
        assert ask([1, "act", 0, 1, None, 0, 0, 0])[3] == "transmit must be a boolean"
        assert ask([1, "act", 0, True, None, 0, 0, 0]) == [1, "feedback", 0, 3, None]
