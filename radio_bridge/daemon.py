"""The ZeroMQ shells around a bridge and around an access point."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

from kiss_base.logs import DropCounter, log
from kiss_base.monitoring import Health, MetricFamily, Monitor
from kiss_base.node_port import NodePort
from kiss_base.realtime import avoid_pauses
from kiss_base.sockets import TICK_S, Socket
from kiss_base.stop import Stop
from radio_bridge.bridge import Bridge
from radio_bridge.driver import Radio, Waiter, lanes_of
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.link import STALL_S, Link
from radio_bridge.iq.metrics import radio_metrics
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result


def tally(results: Counter[Result]) -> dict[str, int]:
    """Slots by how they went, as a log line or a summary states them."""
    return {"slots": results.total()} | {result.name.lower(): results[result] for result in Result}


class _Heartbeat:
    """Tells the log and the supervisors how the slots go. Ready means that they go at all."""

    def __init__(
        self,
        results: Counter[Result],
        drops: DropCounter,
        of_radio: Callable[[], Sequence[MetricFamily]],
        monitor: Monitor,
        progress_s: float,
    ) -> None:
        self._of_radio = of_radio
        self._results, self._drops, self._monitor = results, drops, monitor
        self._progress_s = progress_s
        self._next_progress = time.monotonic() + progress_s
        self._slots, self._ready_until = 0, 0.0

    def beat(self, now: float, **figures: int) -> None:
        if self._results.total() > self._slots:
            self._slots, self._ready_until = self._results.total(), now + STALL_S
        self._monitor.beat(now, lambda: self._health(now < self._ready_until))
        if now >= self._next_progress:
            self._next_progress = now + self._progress_s
            log.info("progress", **tally(self._results), **figures)

    def _health(self, ready: bool) -> Health:
        results = {result.name.lower(): self._results[result] for result in Result}
        drops = dict(self._drops.counts)
        metrics = [
            MetricFamily("kiss_bridge_slots_total", "Slots, by how they went.", results, "result"),
            MetricFamily("kiss_bridge_dropped_total", "Messages dropped, by kind.", drops, "kind"),
            *self._of_radio(),
        ]
        return Health(ready, "slots are passing" if ready else "no slot has passed lately", metrics)


def serve_node(
    bridge: Bridge, radio: Radio, socket: Socket, stop: Stop, monitor: Monitor, progress_s: float
) -> None:
    """Run until the last slot or a stop. A stop does not end the node: it waits for a restart."""
    port, waiter = NodePort(bridge, socket), Waiter([radio], socket)
    of_radio = getattr(radio, "metrics", tuple)
    heartbeat = _Heartbeat(bridge.results, bridge.drops, of_radio, monitor, progress_s)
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


def serve_access_point(
    settings: BridgeSettings, stop: Stop, monitor: Monitor, *, insecure: bool = False
) -> None:
    with closing(Link(settings.rx, settings.tx, insecure=insecure)) as link:
        access_point = AccessPoint(link.timeline, settings)
        waiter = Waiter([], link.rx)
        of_radio = partial(radio_metrics, link, access_point.receiver)
        heartbeat = _Heartbeat(
            access_point.counts, link.drops, of_radio, monitor, settings.progress_s
        )
        avoid_pauses()
        while not stop.requested:
            waiter.wait()
            now = time.monotonic()
            link.receive(now)
            access_point.advance()
            link.send(access_point.outbox, now)
            stop.check_parent()
            access_point.count_late_beacons(link.drops, now)
            heartbeat.beat(now)
