"""IP hosts with real link layers and MACs on an emulated medium, in simulated time and no I/O."""

import struct
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Any, cast

from channel_emulator.media.factory import make_medium
from channel_emulator.media.settings import ChannelSettings
from kiss_base.logs import DropCounter
from node_agent import NodeSettings
from node_agent.application.link import Link
from node_agent.application.port import Port
from node_agent.application.relay import RelayPort
from node_agent.application.seal import Seal
from node_agent.application.settings import ApplicationSettings
from node_agent.application.tun.device import Device
from node_agent.application.tun.port import TunPort
from node_agent.application.tun.routes import Route
from node_agent.station import Station

EF = 46
_UDP_PACKET = struct.Struct(">BBH5xB2x4s4sHH4xI")  # the IP and UDP headers, and a number


def address_of(name: str) -> bytes:
    return bytes([10, 0, 0, ord(name)])


def datagram(
    source: str, destination: str, number: int, size: int = 84, port: int = 7, dscp: int = 0
) -> bytes:
    ends = address_of(source), address_of(destination), port, port
    return _UDP_PACKET.pack(0x45, dscp << 2, size, 17, *ends, number).ljust(size, b"\0")


def number_of(packet: bytes) -> int:
    return int(_UDP_PACKET.unpack_from(packet)[-1])


class SimulatedHost:
    """It is its own TUN device. Its name is one letter, which also gives its address."""

    def __init__(
        self,
        name: str,
        settings: NodeSettings,
        seed: int,
        frame_bytes: int,
        is_relay: bool,
        make_seal: Callable[[DropCounter], Seal | None],
    ) -> None:
        self.name = name
        self.outgoing: deque[bytes] = deque()
        self.received: list[bytes] = []
        self.drops = DropCounter()
        application = ApplicationSettings(frame_bytes=frame_bytes)
        ports: list[Port] = [TunPort(cast(Device, self), application, self.drops)]
        ports += [RelayPort(self.drops)] if is_relay else []
        self.link = Link(name, frame_bytes, ports, self.drops, make_seal(self.drops))
        self.station = Station(name, seed, settings, self.link)

    def read(self) -> bytes | None:
        return self.outgoing.popleft() if self.outgoing else None

    def write(self, packet: bytes) -> bool:
        self.received.append(packet)
        return True

    def route(self, address: bytes) -> Route:
        is_local = address == address_of(self.name)
        return Route(is_local, is_local=is_local)

    def metric(self, name: str) -> Any:
        return next(each for each in self.link.metrics() if each.name == f"kiss_link_{name}")[2]


class SimulatedNetwork:
    def __init__(
        self,
        names: str,
        channel: Mapping[str, Any],
        settings: NodeSettings,
        *,
        relays: Collection[str] = (),
        seed: int = 1,
        frame_bytes: int = 1600,
        make_seal: Callable[[DropCounter], Seal | None] = lambda drops: None,
    ) -> None:
        self.hosts = {
            name: SimulatedHost(name, settings, seed, frame_bytes, name in relays, make_seal)
            for name in sorted(names)
        }
        self.slot = self.transmissions = 0
        self._seed = seed
        self.set_channel(channel)

    def set_channel(self, channel: Mapping[str, Any]) -> None:
        self._medium = make_medium(ChannelSettings.model_validate(channel), self._seed)

    def run(self, slots: int = 1) -> None:
        """As in a daemon, a node reads its device after it has acted."""
        for _ in range(slots):
            acts = {name: host.station.act(self.slot) for name, host in self.hosts.items()}
            sent = {name: act for name, act in acts.items() if act.transmit}
            resolution = self._medium.resolve(self.slot, sent, list(self.hosts))
            for name, host in self.hosts.items():
                feedback = resolution.particular.get(name, resolution.usual)
                host.station.apply_feedback(feedback.result, feedback.frame)
                host.link.poll()
            self.slot += 1
            self.transmissions += len(sent)
