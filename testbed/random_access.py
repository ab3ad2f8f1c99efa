"""Saturated stations that use a packet modem with no bridge, as the baselines for one with it.

A frame counts once the access point has it. No airtime is spent on saying so, which flatters them.
"""

import os
import select
import struct
import time
from collections import Counter, defaultdict

from kiss_base.kiss_framing import Command, Deframer, encode
from kiss_base.seeds import random_stream
from kiss_lab.runners.air import ACCESS_POINT
from radio_bridge.stand_ins.direwolf import Direwolfs, direwolfs
from radio_bridge.stand_ins.hearing import Hearing, who_hears_whom
from radio_bridge.stand_ins.lora import Tuning
from radio_bridge.stand_ins.meshcore import Boards, Hardware, time_on_air

_TX_DONE = bytes([Command.SET_HARDWARE, Hardware.TX_DONE, 1])
_SNR_DB = 20.0


class _Reader:
    """The frames that each host reads from its modem."""

    def __init__(self) -> None:
        self._hosts: dict[str, Deframer] = defaultdict(lambda: Deframer(lambda _: None))

    def frames(self, reads: list[tuple[str, bytes]]) -> list[tuple[str, bytes]]:
        return [(name, frame) for name, data in reads for frame in self._hosts[name].feed(data)]


def _network(stations: int, hidden: bool) -> tuple[list[str], Hearing]:
    names = [str(number) for number in range(stations)]
    return names, who_hears_whom([ACCESS_POINT, *names], [[name] for name in names] * hidden)


def _set(command: int, value: int) -> bytes:
    return encode(command, bytes([value]))


def aloha_on_lora(
    stations: int, tuning: Tuning, frame_bytes: int, load: float, seconds: float, seed: int
) -> float:
    """The goodput in bit/s of hidden stations that offer `load` frames in one frame's airtime.

    The boards keep their own time, so this need not wait for the clock.
    """
    names, hearing = _network(stations, hidden=True)
    boards, reader, random = Boards(hearing, seed), _Reader(), random_stream(seed, "hosts", "aloha")
    mean_pause = time_on_air(tuning, frame_bytes) * (stations / load - 1)

    def send_later(name: str, now: float) -> None:
        frame = encode(Command.DATA, random.bytes(frame_bytes))
        boards.write(name, frame, now + random.exponential(mean_pause))

    tune = encode(Command.SET_HARDWARE, struct.pack("<BIIBB", Hardware.SET_RADIO, *tuning))
    for name in hearing:
        boards.write(name, tune + _set(Command.FULL_DUPLEX, 1) + _set(Command.TX_DELAY, 0), 0)
    for name in names:
        send_later(name, 0)
    received = 0
    while (now := boards.next_due) < seconds:
        for name, frame in reader.frames(boards.advance(now)):
            received += name == ACCESS_POINT and frame[0] == Command.DATA
            if frame == _TX_DONE:
                send_later(name, now)
    return 8 * frame_bytes * received / seconds


def csma_on_direwolf(
    stations: int,
    hidden: bool,
    frame_bytes: int,
    seconds: float,
    *,
    bit_rate: int,
    tx_delay: int,
    tx_tail: int,
    persistence: int,
    slot_time: int,
) -> float:
    """The goodput in bit/s. The last four arguments are KISS's, with times in units of 10 ms."""
    names, hearing = _network(stations, hidden)
    with direwolfs(hearing, bit_rate, _SNR_DB, seed=1) as modems:

        def configure(persistence: int, slot_time: int) -> None:
            values = {Command.TX_DELAY: tx_delay, Command.TX_TAIL: tx_tail}
            values |= {Command.PERSISTENCE: persistence, Command.SLOT_TIME: slot_time}
            for name in names:
                modems.write(name, b"".join(_set(*each) for each in values.items()), 0)

        # Direwolfs that start together draw the same random numbers, and would collide in step.
        # At the least persistence a frame uses up 256 of them, which sets the stations apart.
        configure(persistence=0, slot_time=0)
        _saturate(modems, {name: 10 * index for index, name in enumerate(names)}, 1, seconds=60)
        configure(persistence, slot_time)
        received = _saturate(modems, dict.fromkeys(names, 2**62), frame_bytes, seconds)
    return 8 * frame_bytes * received / seconds


def _saturate(modems: Direwolfs, frames: dict[str, int], size: int, seconds: float) -> int:
    """Give each modem its next frame when its last has ended, or it would join them into one."""
    address = bytes(letter << 1 for letter in b"TEST  pN0CALL") + b"\x61\x03\xf0"
    reader, left, received = _Reader(), Counter(frames), 0
    waiting, sending, end = set[str](), set[str](), time.monotonic() + seconds
    while (now := time.monotonic()) < end and (left.total() or waiting):
        for name in +left:
            if name not in waiting:
                modems.write(name, encode(Command.DATA, address + os.urandom(size)), now)
                waiting.add(name)
                left[name] -= 1
        select.select(modems.waitables, [], [], max(modems.next_due - now, 0))
        heard = reader.frames(modems.advance(time.monotonic()))
        received += sum(name == ACCESS_POINT and len(frame) > size for name, frame in heard)
        before, sending = sending, set(filter(modems.mixer.is_sending, frames))
        waiting -= before - sending
    return received
