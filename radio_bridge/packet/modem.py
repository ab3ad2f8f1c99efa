"""What every KISS modem has in common, without I/O: bytes and the time go in, bytes come out."""

import math
from abc import ABC, abstractmethod

from kiss_base.errors import InputError
from kiss_base.kiss_framing import Command, Deframer, encode
from kiss_base.logs import DropCounter, log
from radio_bridge.packet import ax25
from radio_bridge.packet.airtime import Airtime, Timing
from radio_bridge.settings import BridgeSettings

_ASK_EVERY_S = 0.5
# A modem may have been reset with no sign of it, and is then back to its own random access.
_REMIND_EVERY_S = 10.0
_LONGEST_FRAME_S = 2.0  # beyond its time on the line
# From Framing.h of the RNode firmware. Other modems ignore this command.
_RNODE_DETECT, _RNODE_QUESTION, _RNODE_ANSWER = 0x08, b"\x73", b"\x46"
_KISS_DEFAULTS = {Command.FULL_DUPLEX: 0, Command.PERSISTENCE: 63, Command.SLOT_TIME: 10}
_GARBAGE = "check bridge.baud, and that the modem is in KISS mode"


class Modem(ABC):
    """Sets a modem up, and again whenever it has forgotten.

    No KISS parameter is sent until the modem is known not to be an RNode, which would take them
    for a frequency, a bandwidth and a power.
    """

    name: str

    def __init__(self, settings: BridgeSettings, drops: DropCounter) -> None:
        self._output = b""
        self.is_ready = False
        self.timing: Timing | None = None  # known by the time that it is first ready
        self.unsent = 0  # packets that it said it did not send
        self._settings, self._drops = settings, drops
        self._now = self._whole_at = 0.0
        self._ask_at = self._remind_at = -math.inf
        self._frames = Deframer(self._on_garbage)

    @abstractmethod
    def _ask(self) -> None:
        """Called twice a second."""

    @abstractmethod
    def _parameters(self) -> dict[Command, int]:
        """Those that make it send each packet at once."""

    def _on_hardware(self, data: bytes) -> None:  # noqa: B027 - a TNC says nothing of use
        pass

    @property
    def may_send(self) -> bool:
        return self.is_ready

    def restart(self) -> None:
        """The line is new, and so may be what is at its other end."""
        self._output, self.is_ready, self._frames.unfinished = b"", False, b""
        self._ask_at = -math.inf

    def feed(self, data: bytes, now: float) -> list[bytes]:
        """Take what came from the modem, which may be nothing. Returns the packets it received."""
        self._now, packets = now, []
        if not self._frames.unfinished:
            self._whole_at = now
        for frame in self._frames.feed(data):
            self._whole_at = now
            if frame[0] == Command.DATA:
                packets.append(frame[1:])
            elif frame[0] == Command.SET_HARDWARE:
                self._on_hardware(frame[1:])
            elif frame == bytes([_RNODE_DETECT]) + _RNODE_ANSWER:
                raise InputError(
                    f"{self._settings.modem} is an RNode, which cannot keep to a slot, as it waits "
                    "a random time before each packet; use MeshCore's KISS firmware on the board"
                )
            elif frame[0] % 16 != Command.DATA:  # which would be from another of its radios
                self._on_garbage("unknown_command")
        on_the_line = self.timing.on_the_line(2 * self.timing.air.max_bytes) if self.timing else 0
        if now - self._whole_at > _LONGEST_FRAME_S + on_the_line:
            self._frames.end()
        self._keep_up(now)
        return packets if self.is_ready else []

    def send(self, packet: bytes) -> None:
        self._write(Command.DATA, packet)

    def hand_back(self) -> None:
        """Turn its random access on again, so that the next program does not talk over others."""
        if self.is_ready:
            self._set(_KISS_DEFAULTS)

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def _keep_up(self, now: float) -> None:
        if now >= self._ask_at:
            self._ask_at = now + _ASK_EVERY_S
            if not self.is_ready:
                self._write(_RNODE_DETECT, _RNODE_QUESTION)
            self._ask()
        if self.is_ready and now >= self._remind_at:
            self._remind_at = now + _REMIND_EVERY_S
            self._set(self._parameters())

    def _set(self, parameters: dict[Command, int]) -> None:
        for command, value in parameters.items():
            self._write(command, bytes([value]))

    def _become_ready(self, air: Airtime, **details: object) -> None:
        self.timing, self.is_ready = timing_of(self._settings, air), True
        self._remind_at = -math.inf
        log.info("modem ready", kind=self.name, **details)

    def _on_garbage(self, fault: str) -> None:
        self._drops.add("modem_garbage", self._now, fault=fault, detail=_GARBAGE)
        # It may be the greeting of a modem that has just started.
        self._remind_at = min(self._remind_at, self._now + _ASK_EVERY_S)

    def _write(self, command: int, data: bytes) -> None:
        self._output += encode(command, data)


def timing_of(settings: BridgeSettings, air: Airtime) -> Timing:
    baud = None if "://" in (settings.modem or "") else settings.baud
    return Timing(air, baud, ax25.HEADER_BYTES if settings.callsign else 0)
