"""The ZeroMQ shells around a bridge and around an access point."""

import time
from collections import Counter

from kiss_base.logs import DropCounter, log
from kiss_base.monitoring import Health, MetricFamily, Monitor
from kiss_base.node_port import NodePort
from kiss_base.realtime import avoid_pauses
from kiss_base.sockets import TICK_S, Socket
from kiss_base.stop import Stop
from radio_bridge.bridge import Bridge
from radio_bridge.driver import Beacons, Radio, Waiter, lanes_of
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result

_STALL_S = 3.0


def tally(results: Counter[Result]) -> dict[str, int]:
    """Slots by how they went, as a log line or a summary states them."""
    return {"slots": results.total()} | {result.name.lower(): results[result] for result in Result}


class _Heartbeat:
    """Tells the log and the supervisors how the slots go. Ready means that they go at all."""

    def __init__(
        self,
        results: Counter[Result],
        drops: DropCounter,
        radio: Radio | Beacons,
        monitor: Monitor,
        progress_s: float,
    ) -> None:
        self._radio = radio
        self._results, self._drops, self._monitor = results, drops, monitor
        self._progress_s = progress_s
        self._next_progress = time.monotonic() + progress_s
        self._slots, self._ready_until = 0, 0.0

    def beat(self, now: float, **figures: int) -> None:
        if self._results.total() > self._slots:
            self._slots, self._ready_until = self._results.total(), now + _STALL_S
        self._monitor.beat(now, lambda: self._health(now < self._ready_until))
        if now >= self._next_progress:
            self._next_progress = now + self._progress_s
            log.info("progress", **tally(self._results), **figures)

    def _health(self, is_passing: bool) -> Health:
        results = {result.name.lower(): self._results[result] for result in Result}
        drops = dict(self._drops.counts)
        metrics = [
            MetricFamily("kiss_bridge_slots_total", "Slots, by how they went.", results, "result"),
            MetricFamily("kiss_bridge_dropped_total", "Messages dropped, by kind.", drops, "kind"),
            *getattr(self._radio, "metrics", tuple)(),
        ]
        by_slots = None if is_passing else "no slot has passed lately"
        trouble = getattr(self._radio, "trouble", by_slots)
        return Health(trouble is None, trouble or "slots are passing", metrics)


def serve_node(
    bridge: Bridge, radio: Radio, socket: Socket, stop: Stop, monitor: Monitor, progress_s: float
) -> None:
    """Run until the last slot or a stop. A stop does not end the node: it waits for a restart."""
    port, waiter = NodePort(bridge, socket), Waiter([radio], socket)
    heartbeat = _Heartbeat(bridge.results, bridge.drops, radio, monitor, progress_s)
    next_tick = 0.0
    avoid_pauses()

    while not (bridge.finished or stop.requested):
        node_spoke = socket in waiter.wait()
        now = time.monotonic()
        # The radio first, so that it judges whether an action is late by the newest samples.
        try:
            reports = radio.poll(now)
        except EOFError:
            port.send(bridge.end())
            break
        if reports:
            lanes = lanes_of(radio)
            port.send(bridge.report(reports, radio.slot_us, radio.max_frame_bytes, now, lanes))
        if node_spoke:
            port.serve_one()
        if now >= next_tick:
            next_tick = now + TICK_S
            stop.check_parent()
            port.send(bridge.tick(now))
            heartbeat.beat(now, delivered=bridge.delivered)


def open_beacons(settings: BridgeSettings, *, insecure: bool = False) -> Beacons:
    if settings.modem is not None:
        from radio_bridge.packet.radio import open_modem

        return open_modem(settings, access_point=True)
    from radio_bridge.iq.radio import IqBeacons

    return IqBeacons(settings, insecure=insecure)


def serve_access_point(radio: Beacons, stop: Stop, monitor: Monitor, progress_s: float) -> None:
    waiter = Waiter([radio])
    heartbeat = _Heartbeat(radio.counts, radio.drops, radio, monitor, progress_s)
    avoid_pauses()
    while not stop.requested:
        waiter.wait()
        now = time.monotonic()
        radio.poll(now)
        stop.check_parent()
        heartbeat.beat(now)
