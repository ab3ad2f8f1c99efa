"""The emulator as a service: the channel, with its trace, its log lines and its watchers."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from channel_emulator.channel import Channel
from channel_emulator.daemon.collapse import ChannelWatch
from channel_emulator.daemon.loop import ChannelDaemon
from channel_emulator.daemon.operator_port import answer_operators
from channel_emulator.daemon.recording import Recorder, recording
from channel_emulator.daemon.standing import Segments, StandingRecorder, standing_recording
from channel_emulator.daemon.statistics import Statistics
from channel_emulator.daemon.tap import tap
from channel_emulator.media.factory import make_medium
from channel_emulator.media.settings import ChannelSettings
from channel_emulator.recent import RecentSlots
from channel_emulator.record import SlotRecord
from channel_emulator.settings import EmulatorSettings
from kiss_base.logs import log
from kiss_base.monitoring import Monitor
from kiss_base.realtime import avoid_pauses
from kiss_base.sockets import Socket
from kiss_base.stop import Stop
from slot_protocol.roster import ActivePeriod

if TYPE_CHECKING:
    from kiss_base.capture.writer import Capture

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
    schedule: Mapping[str, ActivePeriod] | None,
    destination: Path | Segments | None,
    monitor: Monitor,
    operator: Socket | None,
    capture: "Capture | None" = None,
) -> None:
    medium = make_medium(channel_settings, seed)
    real_time = settings.slot_ms is not None
    with (
        standing_recording(destination, real_time=real_time)
        if isinstance(destination, Segments)
        else recording(destination, real_time=real_time)
    ) as trace:
        folder = destination.folder if isinstance(destination, Segments) else destination
        standing = trace if isinstance(trace, StandingRecorder) else None
        slot_log = _SlotLog(trace, settings.progress_s, ChannelWatch(channel_settings))
        statistics = Statistics(slot_log.recent, settings.slot_ms, slots, standing)
        if monitor.served or operator is not None:
            slot_log.statistics = statistics
        channel = Channel(
            medium, settings, slot_log.on_slot, nodes=nodes, slots=slots, schedule=schedule
        )
        if slot_log.statistics is not None:
            channel.on_overheard = statistics.add_overheard
        if capture is not None:
            tap(channel, capture)

        def on_tick(now: float) -> None:
            slot_log.on_tick(channel, now)
            if capture is not None:
                capture.flush()
            monitor.beat(now, lambda: statistics.health(channel))
            if operator is not None:
                answer_operators(operator, lambda: statistics.status(channel, now))

        log.info(
            "listening",
            endpoint=socket.getsockopt_string(zmq.LAST_ENDPOINT),
            keys=bool(socket.get(zmq.CURVE_SERVER)),
            seed=seed,
            folder=folder and str(folder),
        )
        if real_time:
            avoid_pauses()
        ChannelDaemon(channel, socket).run(stop, on_tick)
        monitor.stopping()  # closing the trace of a long planned run can outlast the watchdog
        slot_log.watch.tick(time.monotonic(), ending=True)
        slot_log.log_progress()
    if real_time:
        log.info("slots kept", slots=channel.slot, missed=channel.missed, late=channel.late_slots)
    if channel.drops.counts:
        log.info("messages dropped in all", **channel.drops.counts)


class _SlotLog:
    def __init__(self, trace: Recorder | None, progress_s: float, watch: ChannelWatch) -> None:
        self.watch = watch
        self.recent = RecentSlots()
        self.statistics: Statistics | None = None
        self._trace = trace
        self._progress_s = progress_s
        self._next_flush = 0.0
        self._next_progress = 0.0

    def on_slot(self, record: SlotRecord) -> None:
        self.recent.add(record)
        self.watch.add(record)
        if self._trace is not None:
            self._trace.add(record)
        if self.statistics is not None:
            self.statistics.add(record)
        if record.joined:
            log.info("nodes joined", nodes=record.joined, slot=record.slot)
        if record.left:
            log.info("nodes left", nodes=record.left, slot=record.slot)

    def on_tick(self, channel: Channel, now: float) -> None:
        self.watch.tick(now)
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
