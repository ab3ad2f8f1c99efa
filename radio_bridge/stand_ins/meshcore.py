"""LoRa boards with MeshCore's KISS firmware, without I/O: bytes and the time go in, bytes come out.

They follow examples/kiss_modem/ of meshcore-dev/MeshCore, but for its cryptography and sensors.
"""

import heapq
import math
import re
import struct
from collections import Counter
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from itertools import count

from kiss_base.kiss_framing import Command, Deframer, encode
from kiss_base.seeds import random_stream
from radio_bridge.stand_ins.hearing import Hearing
from radio_bridge.stand_ins.lora import LoRaChannel, Tuning

MAX_PACKET_BYTES = 255
BYTE_S = 10 / 115_200  # with its start and stop bits
USB_DELAY_S = 0.001, 0.016

_USB_PACKET_BYTES = 62  # so a host may read a frame in pieces
_MAX_FRAME_BYTES = 512
_BOOT_S = 1.0
_CARRIER_POLL_S = 0.002
_SNR_DB, _RSSI_DBM, _NOISE_DBM = 10, -70, -115
_TUNING = struct.Struct("<IIBB")


class Hardware(IntEnum):
    """The first byte of a SET_HARDWARE frame. An answer with data sets its request's top bit."""

    SET_RADIO = 0x09
    SET_TX_POWER = 0x0A
    GET_RADIO = 0x0B
    GET_TX_POWER = 0x0C
    GET_CURRENT_RSSI = 0x0D
    IS_CHANNEL_BUSY = 0x0E
    GET_AIRTIME = 0x0F
    GET_NOISE_FLOOR = 0x10
    GET_VERSION = 0x11
    GET_STATS = 0x12
    GET_DEVICE_NAME = 0x16
    PING = 0x17
    REBOOT = 0x18
    SET_SIGNAL_REPORT = 0x19
    GET_SIGNAL_REPORT = 0x1A
    OK = 0xF0
    ERROR = 0xF1
    TX_DONE = 0xF8
    RX_META = 0xF9


_KISS_DEFAULTS: dict[int, int] = {
    Command.TX_DELAY: 50,
    Command.PERSISTENCE: 63,
    Command.SLOT_TIME: 10,
}
_INVALID_LENGTH, _UNKNOWN_COMMAND, _TX_BUSY = b"\x01", b"\x05", b"\x07"
_ARGUMENT_BYTES: dict[int, int] = {
    Hardware.SET_RADIO: _TUNING.size,
    Hardware.SET_TX_POWER: 1,
    Hardware.GET_AIRTIME: 1,
    Hardware.SET_SIGNAL_REPORT: 1,
}


def time_on_air(tuning: Tuning, size: int) -> float:
    return tuning.time_on_air(size, preamble=32 if tuning.spreading_factor <= 8 else 16)


class Boards:
    """Each event happens at its own time however late `advance` is called."""

    waitables = ()

    def __init__(self, hearing: Hearing, seed: int) -> None:
        self.now = 0.0
        self.channel = LoRaChannel(hearing)
        self.boards = {name: Board(name, self, seed) for name in hearing}
        self.to_hosts: list[tuple[str, bytes]] = []
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    @property
    def next_due(self) -> float:
        return self._events[0][0] if self._events else math.inf

    def write(self, name: str, data: bytes, now: float) -> None:
        """A host has written to its serial port."""
        self.boards[name].cable.from_host(data, now)

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """What has become readable on each board's serial port."""
        while self.next_due <= now:
            self.now, _, event = heapq.heappop(self._events)
            event()
        readable, self.to_hosts = self.to_hosts, []
        return readable

    def at(self, time: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time, next(self._order), event))


class _Cable:
    """A serial line behind USB. Each way takes its time, and keeps the bytes in order."""

    def __init__(self, board: "Board", world: Boards, seed: int) -> None:
        self._board, self._world = board, world
        self._usb_delay = partial(random_stream(seed, board.name, "usb").uniform, *USB_DELAY_S)
        self._at_board = self._off_line = self._at_host = 0.0  # the last byte's times

    def from_host(self, data: bytes, now: float) -> None:
        self._at_board = max(self._at_board, now + self._usb_delay())
        for piece in re.findall(b"[^\xc0]+\xc0?|\xc0", data):  # each frame counts once it is whole
            self._at_board += len(piece) * BYTE_S
            self._world.at(self._at_board, partial(self._board.read, piece))

    def to_host(self, data: bytes) -> None:
        delay = self._usb_delay()
        for start in range(0, len(data), _USB_PACKET_BYTES):
            piece = data[start : start + _USB_PACKET_BYTES]
            self._off_line = max(self._off_line, self._world.now) + len(piece) * BYTE_S
            self._at_host = max(self._at_host, self._off_line + delay)
            self._world.at(self._at_host, partial(self._deliver, piece))

    def _deliver(self, piece: bytes) -> None:
        self._world.to_hosts.append((self._board.name, piece))


class Board:
    def __init__(self, name: str, world: Boards, seed: int) -> None:
        self.name, self._world = name, world
        self.cable = _Cable(self, world, seed)
        self._random = random_stream(seed, name, "persistence")
        self._booted_at = self._tuned_at = -math.inf
        self._reset()

    def _reset(self) -> None:
        self.tuning = Tuning()
        self.counts: Counter[str] = Counter()
        # The firmware reports only what a host has set, and zeros until then.
        self._reported_tuning, self._reported_power = bytes(_TUNING.size), bytes(1)
        self._reports_signal = True
        self._kiss = dict(_KISS_DEFAULTS)
        self._deframer = Deframer(lambda _: None, _MAX_FRAME_BYTES)
        self._pending: bytes | None = None

    def read(self, data: bytes) -> None:
        if self._world.now >= self._booted_at:
            for frame in self._deframer.feed(data):
                self._obey(frame[0], frame[1:])

    def _obey(self, command: int, data: bytes) -> None:
        if command == Command.DATA and self._pending:
            self._tell(Hardware.ERROR, _TX_BUSY)
        elif command == Command.DATA and 0 < len(data) <= MAX_PACKET_BYTES:
            self._pending = data
            if self._kiss.get(Command.FULL_DUPLEX):
                self._key_up()
            else:
                self._contend()
        elif command == Command.SET_HARDWARE and data:
            self._tell(*self._answer(data[0], data[1:]))
        elif Command.TX_DELAY <= command <= Command.FULL_DUPLEX and data:
            self._kiss[command] = data[0]

    def _contend(self, waited: float = 0.0) -> None:
        """p-persistent CSMA, which gives up waiting for a channel that stays busy."""
        if not self._is_busy:
            if self._random.integers(256) <= self._kiss[Command.PERSISTENCE]:
                self._key_up()
            else:
                self._after(self._kiss[Command.SLOT_TIME] / 100, self._contend)
        elif waited < 1.5 * time_on_air(self.tuning, MAX_PACKET_BYTES):
            self._after(_CARRIER_POLL_S, partial(self._contend, waited + _CARRIER_POLL_S))
        else:
            self._key_up()

    def _key_up(self) -> None:
        self._after(self._kiss[Command.TX_DELAY] / 100, self._transmit)

    def _transmit(self) -> None:
        assert self._pending
        world, packet, tuning, began = self._world, self._pending, self.tuning, self._world.now

        def end() -> None:
            for name, is_whole in world.channel.end(self.name).items():
                world.boards[name].hear(packet if is_whole else None, tuning, began)

        world.channel.begin(self.name, tuning)
        world.at(began + time_on_air(tuning, len(packet)), end)
        self._after(time_on_air(tuning, len(packet)), self._finish)

    def _finish(self) -> None:
        self._pending = None
        self.counts["sent"] += 1
        self._tell(Hardware.TX_DONE, b"\x01")

    def hear(self, packet: bytes | None, tuning: Tuning, began: float) -> None:
        """A packet has ended. It is None if it was spoilt."""
        if began < max(self._booted_at, self._tuned_at) or not self.tuning.meets(tuning):
            return
        self.counts["received" if packet else "errors"] += 1
        if packet:
            signal = struct.pack("Bbb", Hardware.RX_META, 4 * _SNR_DB, _RSSI_DBM)
            report = encode(Command.SET_HARDWARE, signal) if self._reports_signal else b""
            self.cable.to_host(encode(Command.DATA, packet) + report)

    def _answer(self, request: int, data: bytes) -> tuple[int, bytes]:
        if len(data) < _ARGUMENT_BYTES.get(request, 0):
            return Hardware.ERROR, _INVALID_LENGTH
        match request:
            case Hardware.SET_RADIO:
                self._reported_tuning = data[: _TUNING.size]
                # The firmware says OK even if its radio refuses.
                if (tuning := Tuning(*_TUNING.unpack_from(data))).is_possible:
                    self.tuning, self._tuned_at = tuning, self._world.now
            case Hardware.SET_TX_POWER:
                self._reported_power = data[:1]
            case Hardware.REBOOT:
                self._booted_at = self._world.now + _BOOT_S
                self._reset()
            case Hardware.SET_SIGNAL_REPORT:
                self._reports_signal = bool(data[0])
                return self._answer(Hardware.GET_SIGNAL_REPORT, b"")
            case Hardware.GET_AIRTIME:
                milliseconds = int(1000 * time_on_air(self.tuning, data[0]))
                return request | 0x80, struct.pack("<I", milliseconds)
            case _:
                if (reading := self._readings().get(request)) is None:
                    return Hardware.ERROR, _UNKNOWN_COMMAND
                return request | 0x80, reading
        return Hardware.OK, b""

    def _readings(self) -> dict[int, bytes]:
        counts = (self.counts[name] for name in ("received", "sent", "errors"))
        return {
            Hardware.GET_RADIO: self._reported_tuning,
            Hardware.GET_TX_POWER: self._reported_power,
            Hardware.GET_CURRENT_RSSI: struct.pack("b", _RSSI_DBM if self._is_busy else _NOISE_DBM),
            Hardware.IS_CHANNEL_BUSY: bytes([self._is_busy]),
            Hardware.GET_NOISE_FLOOR: struct.pack("<h", _NOISE_DBM),
            Hardware.GET_VERSION: b"\x01\x00",
            Hardware.GET_STATS: struct.pack("<III", *counts),
            Hardware.GET_DEVICE_NAME: b"kiss-mac stand-in",
            Hardware.PING: b"",
            Hardware.GET_SIGNAL_REPORT: bytes([self._reports_signal]),
        }

    @property
    def _is_busy(self) -> bool:
        return self._world.channel.is_busy(self.name, self.tuning)

    def _tell(self, code: int, data: bytes) -> None:
        self.cable.to_host(encode(Command.SET_HARDWARE, bytes([code]) + data))

    def _after(self, delay: float, step: Callable[[], None]) -> None:
        """A reboot meanwhile cancels the step."""
        booted_at = self._booted_at
        self._world.at(
            self._world.now + delay, lambda: step() if booted_at == self._booted_at else None
        )
