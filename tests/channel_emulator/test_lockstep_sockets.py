"""The emulator as bare ZeroMQ clients see it."""

import asyncio

import pytest
import zmq.asyncio

from slot_protocol import Act, End, Feedback, Join, Result, Welcome, decode_from_channel, encode
from tests.processes import PATIENCE_S


async def exchange(sockets, messages):
    for socket, message in zip(sockets, messages, strict=True):
        if message is not None:
            await socket.send(encode(message))
    replies = await asyncio.wait_for(asyncio.gather(*(each.recv() for each in sockets)), PATIENCE_S)
    return [decode_from_channel(reply) for reply in replies]


@pytest.mark.asyncio
async def test_a_slot_waits_for_every_node_and_each_hears_only_its_own_part(start, endpoint):
    start("emulator", "--bind", endpoint, "--nodes=3", "--slots=3", "--set=emulator.timeout_s=600")
    context = zmq.asyncio.Context()
    try:
        nodes = [context.socket(zmq.DEALER) for _ in range(3)]
        for node in nodes:
            node.connect(endpoint)
        assert await exchange(nodes, [Join(name, 1) for name in "abc"]) == [Welcome(0)] * 3

        await nodes[0].send(encode(Act(0, True, b"hello")))
        await nodes[1].send(encode(Act(0, False)))
        assert not await nodes[0].poll(300)
        heard = Feedback(0, Result.SUCCESS, b"hello")
        replies = await exchange(nodes, [None, None, Act(0, False)])
        assert replies == [Feedback(0, Result.ACK), heard, heard]

        replies = await exchange(nodes, [Act(1, True, b"x"), Act(1, True), Act(1, False)])
        assert [reply.result for reply in replies] == [Result.NO_ACK] * 2 + [Result.COLLISION]
        assert await exchange(nodes, [Act(2, False)] * 3) == [Feedback(2, Result.IDLE)] * 3
        assert await exchange(nodes, [None] * 3) == [End()] * 3
    finally:
        context.destroy(linger=0)
