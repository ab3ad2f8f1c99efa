"""LoRa on the air: how long a packet lasts, and who receives it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from radio_bridge.stand_ins.hearing import Hearing


class Tuning(NamedTuple):
    """The defaults are those that MeshCore's firmware is built with."""

    frequency_hz: int = 869_618_000
    bandwidth_hz: int = 62_500
    spreading_factor: int = 8
    coding_rate: int = 5  # the 5 of 4/5

    @property
    def is_possible(self) -> bool:
        """On an SX1262."""
        return (
            150e6 <= self.frequency_hz <= 960e6
            and 7_800 <= self.bandwidth_hz <= 500_000
            and 5 <= self.spreading_factor <= 12
            and 5 <= self.coding_rate <= 8
        )

    def meets(self, other: "Tuning") -> bool:
        """A packet's header states its coding rate, so only the rest must agree."""
        return self[:3] == other[:3]

    def time_on_air(self, size: int, preamble: int) -> float:
        """In seconds, with a header and a CRC, by section 6.1.4 of the SX1262's data sheet."""
        factor = self.spreading_factor
        symbol_s: float = 2**factor / self.bandwidth_hz
        sync, more_bits = (6.25, 0) if factor < 7 else (4.25, 8)
        bits = max(8 * size + 16 - 4 * factor + more_bits + 20, 0)
        bits_a_block = 4 * (factor - 2 if symbol_s >= 0.016 else factor)
        return symbol_s * (preamble + sync + 8 + math.ceil(bits / bits_a_block) * self.coding_rate)


@dataclass
class _Packet:
    tuning: Tuning
    lost_to: set[str]


class LoRaChannel:
    """All signals are equally strong, so any overlap at a receiver costs it both packets."""

    def __init__(self, hearing: Hearing) -> None:
        self._hearing = hearing
        self._on_air: dict[str, _Packet] = {}

    def begin(self, sender: str, tuning: Tuning) -> None:
        packet = _Packet(tuning, set(self._on_air))  # a radio that transmits hears nothing
        for other, earlier in self._on_air.items():
            earlier.lost_to.add(sender)
            if tuning.meets(earlier.tuning):
                earlier.lost_to.update(self._hearing[sender])
                packet.lost_to.update(self._hearing[other])
        self._on_air[sender] = packet

    def end(self, sender: str) -> dict[str, bool]:
        """For each radio in range, whether the packet reached it whole."""
        packet = self._on_air.pop(sender)
        return {name: name not in packet.lost_to for name in self._hearing[sender]}

    def is_busy(self, listener: str, tuning: Tuning) -> bool:
        heard = (self._on_air.get(name) for name in self._hearing[listener])
        return any(packet and tuning.meets(packet.tuning) for packet in heard)
