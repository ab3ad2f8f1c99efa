"""What must not hold up a real-time slot: a flood of messages, and a slow disk."""

import threading
import time

import zmq

from channel_emulator.channel import Channel
from channel_emulator.daemon.loop import ChannelDaemon
from channel_emulator.daemon.recording import recording
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.record import SlotRecord
from channel_emulator.settings import EmulatorSettings
from channel_emulator.trace import TraceWriter, read_records
from kiss_base.stop import Stop
from slot_protocol import Act, Join, encode


def test_a_flood_neither_delays_a_slot_nor_crowds_out_an_action():
    records, context = [], zmq.Context()
    try:
        router, flooder, node = map(context.socket, (zmq.ROUTER, zmq.DEALER, zmq.DEALER))
        node.routing_id = b"A"
        router.bind("inproc://channel")
        for client in flooder, node:
            client.connect("inproc://channel")
        for _ in range(1500):
            flooder.send(b"rubbish")
        node.send(encode(Act(0, True, b"")))
        settings = EmulatorSettings(slot_ms=10)
        channel = Channel(IdealMedium(), settings, records.append, slots=1)
        channel.receive(b"A", Join("a", 1), time.monotonic() - 0.01)  # so slot 0 is due
        ChannelDaemon(channel, router).run(Stop(), lambda _: None)
    finally:
        context.destroy(linger=0)
    assert records[0].delivered == ["a"]
    assert 0 < channel.drops.counts["malformed"] < 200


def test_slots_are_kept_in_order_while_the_disk_hangs(tmp_path, monkeypatch):
    disk_answers, flush = threading.Event(), TraceWriter.flush

    def slow_flush(writer):
        assert disk_answers.wait(60)
        flush(writer)

    monkeypatch.setattr(TraceWriter, "flush", slow_flush)
    with recording(tmp_path, real_time=True) as trace:
        for slot in range(5000):
            trace.add(SlotRecord(slot, 0, 0, [], [], [], [], [], [], [], 0, []))
            trace.flush()
        disk_answers.set()
    assert [record.slot for record in read_records(tmp_path)] == list(range(5000))
