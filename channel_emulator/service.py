"""The emulator as a service: the channel, with its trace and its log lines."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

import zmq

from channel_emulator.channel import Channel
from channel_emulator.daemon import serve
from channel_emulator.media.settings import ChannelSettings, make_medium
from channel_emulator.recent import RecentSlots
from channel_emulator.record import SlotRecord
from channel_emulator.roster import Stay
from channel_emulator.settings import EmulatorSettings
from channel_emulator.trace import TraceWriter
from kiss_base.logs import log
from kiss_base.sockets import Socket
from kiss_base.stop import Stop

_FLUSH_EVERY_S = 1.0


def run_emulator(
    socket: Socket,
    settings: EmulatorSettings,
    channel_settings: ChannelSettings,
    stop: Stop,
    *,
    seed: int,
    nodes: int,
    slots: int | None,
    schedule: Mapping[str, Stay] | None,
    folder: Path | None,
) -> None:
    medium = make_medium(channel_settings, seed)
    with nullcontext() if folder is None else TraceWriter(folder) as trace:
        witness = _Witness(trace, settings.progress_s)
        channel = Channel(
            medium, settings, witness.on_slot, nodes=nodes, slots=slots, schedule=schedule
        )
        log.info("listening", endpoint=socket.getsockopt_string(zmq.LAST_ENDPOINT), seed=seed)
        serve(channel, socket, stop, lambda now: witness.on_tick(channel, now))
        witness.log_progress()
    if channel.drops.counts:
        log.info("messages dropped in all", **channel.drops.counts)


class _Witness:
    def __init__(self, trace: TraceWriter | None, progress_s: float) -> None:
        self.recent = RecentSlots()
        self._trace = trace
        self._progress_s = progress_s
        self._next_flush = 0.0
        self._next_progress = 0.0

    def on_slot(self, record: SlotRecord) -> None:
        self.recent.add(record)
        if self._trace is not None:
            self._trace.add(record)
        if record.joined:
            log.info("nodes joined", nodes=record.joined, slot=record.slot)
        if record.left:
            log.info("nodes left", nodes=record.left, slot=record.slot)

    def on_tick(self, channel: Channel, now: float) -> None:
        if self._trace is not None and now >= self._next_flush:
            self._next_flush = now + _FLUSH_EVERY_S
            self._trace.flush()
        if now >= self._next_progress:
            self._next_progress = now + self._progress_s
            if channel.roster.present:
                self.log_progress()
            else:
                wanted = 1 if channel.started else channel.quorum
                log.info("waiting for nodes", have=len(channel.roster.waiting), want=wanted)

    def log_progress(self) -> None:
        log.info("progress", **self.recent.progress()._asdict())
