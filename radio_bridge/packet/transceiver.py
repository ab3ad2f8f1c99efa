"""Our packets, through a modem and within its duty cycle. There is no I/O here."""

from dataclasses import replace
from typing import NamedTuple

from kiss_base.kiss_framing import FEND, FESC
from kiss_base.logs import DropCounter
from radio_bridge.packet import ax25, wire
from radio_bridge.packet.airtime import Hdlc, LoRa, Timing
from radio_bridge.packet.duty_cycle import DutyCycle
from radio_bridge.packet.meshcore import MeshCore
from radio_bridge.packet.modem import Modem, timing_of
from radio_bridge.packet.tnc import Tnc
from radio_bridge.packet.wire import Beacon, Data
from radio_bridge.settings import BridgeSettings

_SPENT = "nothing is sent until some of the last hour's airtime is an hour old"


class Arrival(NamedTuple):
    """A packet's times on the air, as far as the host can tell: both are late by its latency."""

    packet: Beacon | Data
    began: float
    ended: float


class Transceiver:
    def __init__(self, settings: BridgeSettings, duty_cycle: DutyCycle | None = None) -> None:
        self.drops = DropCounter("modem fault")
        self.modem: Modem = (Tnc if settings.is_tnc else MeshCore)(settings, self.drops)
        self.duty_cycle = duty_cycle
        self.foreign = 0  # other people's packets, and ours that were damaged
        self._network = settings.network
        self._header = ax25.header(settings.callsign) if settings.callsign else b""

    @property
    def timing(self) -> Timing:
        """Only once the modem has been ready."""
        assert self.modem.timing is not None
        return self.modem.timing

    def receive(self, data: bytes, now: float) -> list[Arrival]:
        arrivals = []
        for raw in self.modem.feed(data, now):
            if (packet := wire.unpack(ax25.without_header(raw), self._network)) is None:
                self.foreign += 1
                continue
            air, ended = self.timing.air, now - self.timing.on_the_line(_escaped_bytes(raw))
            arrivals.append(Arrival(packet, ended - air.of(raw) + air.tail_s, ended))
        return arrivals

    def head_start(self, frame: bytes | None, padded_to: int = 0) -> float:
        """How long before a frame is due on the air the modem must be given it."""
        size = max(_escaped_bytes(frame or b""), padded_to)
        return self.timing.on_the_line(len(self._header) + wire.DATA_OVERHEAD + size)

    def send(self, packet: Beacon | Data, now: float) -> bool:
        """Whether the modem was given it."""
        if not self.modem.may_send:
            return False
        air, raw = self.timing.air, self._packed(packet)
        if isinstance(packet, Data) and air.of(raw) > air.longest(len(raw)):
            # So many ones would outlast the slot, once the TNC has stuffed zeros among them.
            raw = self._packed(replace(packet, is_scrambled=True))
        is_beacon = isinstance(packet, Beacon)
        if self.duty_cycle and not self.duty_cycle.spend(air.of(raw), now, is_beacon):
            self.drops.add("duty_cycle_spent", now, detail=_SPENT)
            return False
        self.modem.send(raw)
        return True

    def _packed(self, packet: Beacon | Data) -> bytes:
        return self._header + wire.pack(packet, self._network)


def planned_timing(settings: BridgeSettings) -> Timing:
    """What a modem will have once it has taken these settings."""
    air = Hdlc.of_settings(settings) if settings.is_tnc else LoRa.of_settings(settings.lora)
    return timing_of(settings, air)


def _escaped_bytes(data: bytes) -> int:
    return len(data) + data.count(FEND) + data.count(FESC)
