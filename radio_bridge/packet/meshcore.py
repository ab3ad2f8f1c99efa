"""A LoRa board with MeshCore's KISS firmware. The codes are those of its KissModem.h."""

import math
import struct
from collections import deque

from kiss_base.errors import InputError
from kiss_base.kiss_framing import Command
from kiss_base.logs import DropCounter, log
from radio_bridge.packet.airtime import LoRa
from radio_bridge.packet.jitter import Jitter
from radio_bridge.packet.modem import Modem
from radio_bridge.settings import BridgeSettings

_SET_RADIO, _SET_TX_POWER, _GET_RADIO = b"\x09", b"\x0a", b"\x0b"
_RADIO, _RX_META = b"\x8b", b"\xf9"
_NOT_SENT = (b"\xf8\x00", b"\xf1\x07")  # the radio failed, or another packet was pending
_TUNING = struct.Struct("<IIBB")  # frequency, bandwidth, spreading factor, coding rate
_SIGNAL = struct.Struct("bb")  # four times the SNR, and the RSSI
_SIGNALS_REMEMBERED = 100

_MOST_UNANSWERED = 4
_COMPLAIN_EVERY = 20  # questions
_RETUNE_AFTER_S = 1.0
SILENT = (
    "it does not answer as MeshCore's KISS firmware does; for Direwolf or a TNC, set "
    "bridge.callsign and no bridge.lora.frequency_mhz"
)


class MeshCore(Modem):
    """It is asked for its tuning all the time. A board that has started again reports zeros."""

    name = "MeshCore"

    def __init__(self, settings: BridgeSettings, drops: DropCounter) -> None:
        super().__init__(settings, drops)
        self.round_trips = Jitter(outliers=0)
        self.signals: deque[tuple[float, int]] = deque(maxlen=_SIGNALS_REMEMBERED)  # dB, dBm
        self._wanted: bytes | None = None  # without settings, the tuning that it first reports
        if (megahertz := settings.lora.frequency_mhz) is not None:
            air = LoRa.of_settings(settings.lora)
            rest = air.bandwidth_hz, air.spreading_factor, air.coding_rate
            self._wanted = _TUNING.pack(round(megahertz * 1e6), *rest)
        self._unanswered = 0
        self._asked_at = self._tuned_at = -math.inf
        self._is_tuned = False  # by us, which is the only way to know its power

    @property
    def may_send(self) -> bool:
        """A board that is slow to answer may be starting again, on the firmware's own frequency."""
        return self.is_ready and self._unanswered <= 1

    def restart(self) -> None:
        super().restart()
        self._unanswered, self._is_tuned = 0, False

    def _parameters(self) -> dict[Command, int]:
        return {Command.FULL_DUPLEX: 1, Command.TX_DELAY: 0}

    def _ask(self) -> None:
        if self.is_ready and self._unanswered >= _MOST_UNANSWERED:
            self.is_ready = self._is_tuned = False
            log.warning("modem lost; waiting for it", cause="it has stopped answering")
        self._unanswered += 1
        if self.timing is None and self._unanswered % _COMPLAIN_EVERY == 0:
            log.warning("no answer from the modem", detail=SILENT)
        if self._unanswered == _MOST_UNANSWERED and self.timing is None:
            self._write(Command.SET_HARDWARE, b"TNC:")  # Direwolf answers this with its name
        self._asked_at = self._now
        self._write(Command.SET_HARDWARE, _GET_RADIO)

    def _on_hardware(self, data: bytes) -> None:
        code, rest = data[:1], data[1:]
        if code == _RADIO and len(rest) == _TUNING.size:
            if self._unanswered == 1:
                self.round_trips.add(self._now - self._asked_at)
            self._unanswered = 0
            self._on_tuning(rest)
        elif code == _RX_META and len(rest) == _SIGNAL.size:
            quarters, rssi = _SIGNAL.unpack(rest)
            self.signals.append((quarters / 4, rssi))
        elif data in _NOT_SENT:
            self.unsent += 1
            self._drops.add("not_sent", self._now, detail="the modem was busy, or its radio failed")
        elif data.startswith(b"DIREWOLF"):
            raise InputError(
                f"{self._settings.modem} is Direwolf; set bridge.callsign and bridge.bit_rate, "
                "and no bridge.lora.frequency_mhz"
            )

    def _on_tuning(self, tuning: bytes) -> None:
        hertz, bandwidth_hz, factor, rate = _TUNING.unpack(tuning)
        if self._wanted is None:
            if not (hertz and bandwidth_hz and 5 <= factor <= 12 and 5 <= rate <= 8):
                raise InputError(
                    f"{self._settings.modem} is a MeshCore board that has not been tuned; set "
                    "bridge.lora.frequency_mhz to a frequency that you may use"
                )
            self._wanted = tuning
        if tuning == self._wanted and self._is_tuned:
            if not self.is_ready:
                air = LoRa(bandwidth_hz, factor, rate)
                self._become_ready(air, frequency_mhz=hertz / 1e6, **vars(air))
            return
        if self.is_ready:
            self.is_ready = False
            log.warning("modem was reset; setting it up again")
        if self._now >= self._tuned_at + _RETUNE_AFTER_S:
            self._tune(self._wanted)

    def _tune(self, tuning: bytes) -> None:
        self._tuned_at, self._is_tuned = self._now, True
        self._write(Command.SET_HARDWARE, _SET_RADIO + tuning)
        lora = self._settings.lora
        if lora.frequency_mhz is not None and lora.power_dbm is not None:
            self._write(Command.SET_HARDWARE, _SET_TX_POWER + bytes([lora.power_dbm]))
        self._ask_at = self._now
