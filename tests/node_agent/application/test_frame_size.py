"""A node that carries IP asks its channel how long a frame may be."""

import pytest

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import EmulatorSettings
from node_agent import NodeSettings
from node_agent.application.envelopes import Numbered, Relayed
from node_agent.application.link import FULL_FRAME_BYTES
from node_agent.application.opening import open_link
from node_agent.application.packet import Kind, Packet
from node_agent.application.seal import Seal
from node_agent.application.segment import SEGMENT_HEADER_BYTES
from node_agent.application.settings import ApplicationSettings
from node_agent.lanes.interleaver import Interleaver
from node_agent.node import Node
from node_agent.station import Station
from radio_bridge.bridge import Bridge
from radio_bridge.driver import Report
from slot_protocol import (
    MAX_FRAME_BYTES,
    Join,
    Result,
    Welcome,
    decode_from_channel,
    decode_from_node,
    encode,
)
from tests.processes import free_port


@pytest.mark.parametrize("asks", [False, True])
def test_a_channel_states_its_limit_only_to_a_node_that_asks(asks):
    join = decode_from_node(encode(Join("a", 1, asks_frame_bytes=asks)))
    emulator = Channel(IdealMedium(), EmulatorSettings(), lambda record: None)
    bridge = Bridge(lambda *_: None, 10, None)
    bridge.report([Report(Result.MISSED)], 0, 300, 0)
    for channel, limit in (emulator, MAX_FRAME_BYTES), (bridge, 300):
        ((_, welcome),) = channel.receive("peer", join, 0)
        assert decode_from_channel(encode(welcome)) == Welcome(0, frame_bytes=limit * asks)


@pytest.mark.parametrize(
    ("given", "lanes", "limit", "chosen"),
    [
        ({}, 1, MAX_FRAME_BYTES, FULL_FRAME_BYTES),
        ({}, 1, 100, 100),
        ({}, 3, 608, 600),
        ({}, 1, 0, 256),  # a channel of release 0.2.0
        ({"frame_bytes": 256}, 1, MAX_FRAME_BYTES, 256),
    ],
)
def test_the_size_follows_the_channel_unless_it_is_set(given, lanes, limit, chosen):
    settings = NodeSettings(policy="eb-aloha")
    with open_link(ApplicationSettings(relay=True, **given), "a") as link:
        first = Station("a", 1, settings, link)
        node = Interleaver(
            Node(first, 1, lanes), lambda lane: Node(Station("a", 1, settings, first.mac), 1), link
        )
        node.nodes[0].start(0)
        node.receive(Welcome(0, 0, lanes, limit), 0)
        assert link.frame_bytes == chosen


def test_a_full_packet_fits_one_frame_through_a_relay_and_under_a_key():
    name = "n" * 16
    numbered = Numbered(name, bytes(4), 0, 0, 0, False, Kind.IP, bytes(1500))
    relayed = Relayed(bytes(6), 0, Packet(Kind.NUMBERED, name, name, numbered.pack()))
    packet = Packet(Kind.RELAYED, name, "", relayed.pack()).pack()
    assert SEGMENT_HEADER_BYTES + Seal.overhead + len(packet) <= FULL_FRAME_BYTES


@pytest.mark.parametrize(("limit", "chosen"), [(239, 239), (MAX_FRAME_BYTES, 256)])
def test_a_tncs_frames_shrink_to_fit_the_channel_and_never_grow(limit, chosen):
    with open_link(ApplicationSettings(tnc=f"127.0.0.1:{free_port()}"), "a") as link:
        link.fit(limit)
        assert link.frame_bytes == chosen
