"""How long a packet takes, on the air and on the serial line."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from radio_bridge.settings import BridgeSettings, LoRaSettings
from slot_protocol import MAX_FRAME_BYTES

_BITS_ON_THE_LINE = 10  # for a byte, with its start and stop bits
_KISS_BYTES = 3  # the type, and a delimiter at each end
_LOW_RATE_SYMBOL_S = 0.016  # from here up, a LoRa symbol carries two bits less
_FCS_BITS, _FLAG_BITS = 16, 16
_STUFFING_IN_FCS = 4


class Airtime(ABC):
    max_bytes: int
    tail_s = 0.0  # how long the radio stays keyed after a receiver has had the packet

    @abstractmethod
    def longest(self, size: int) -> float:
        """The seconds to allow for a packet of this size."""

    def of(self, packet: bytes) -> float:
        return self.longest(len(packet))


@dataclass(frozen=True)
class LoRa(Airtime):
    """The formula of Semtech's SX126x data sheet, with an explicit header and a CRC."""

    bandwidth_hz: int
    spreading_factor: int
    coding_rate: int
    max_bytes = 255

    @classmethod
    def of_settings(cls, lora: LoRaSettings) -> "LoRa":
        return cls(round(lora.bandwidth_khz * 1000), lora.spreading_factor, lora.coding_rate)

    def longest(self, size: int) -> float:
        factor = self.spreading_factor
        symbol_s = (1 << factor) / self.bandwidth_hz
        preamble = 32 if factor <= 8 else 16  # MeshCore's; older firmware has 16 throughout
        sync, bits = (6.25, 36) if factor < 7 else (4.25, 44)
        bits += 8 * size - 4 * factor
        bits_a_block = 4 * (factor - 2 * (symbol_s >= _LOW_RATE_SYMBOL_S))
        payload = 8 + math.ceil(max(bits, 0) / bits_a_block) * self.coding_rate
        return (preamble + sync + payload) * symbol_s


@dataclass(frozen=True)
class Hdlc(Airtime):
    """A TNC's framing, which stuffs a zero after every five ones."""

    bit_rate: int
    delay_s: float
    tail_s: float
    max_bytes = MAX_FRAME_BYTES  # Direwolf's limit is a little higher

    @classmethod
    def of_settings(cls, settings: BridgeSettings) -> "Hdlc":
        return cls(settings.bit_rate, settings.tx_delay_ms / 1000, settings.tx_tail_ms / 1000)

    def longest(self, size: int) -> float:
        """Random bits grow by 1 in 62. This allows about twice that, and not the worst 1 in 5."""
        return self._seconds(size, stuffed=8 + size // 4)

    def of(self, packet: bytes) -> float:
        return self._seconds(len(packet), f"{int.from_bytes(packet, 'little'):b}".count("11111"))

    def _seconds(self, size: int, stuffed: int) -> float:
        bits = 8 * size + stuffed + _FCS_BITS + _STUFFING_IN_FCS + _FLAG_BITS
        return self.delay_s + bits / self.bit_rate + self.tail_s


@dataclass(frozen=True)
class Timing:
    """All that the slots need to know of a modem."""

    air: Airtime
    baud: int | None  # None over TCP
    address_bytes: int  # what AX.25 adds to each packet

    def on_the_line(self, size: int) -> float:
        return (size + _KISS_BYTES) * _BITS_ON_THE_LINE / self.baud if self.baud else 0.0
