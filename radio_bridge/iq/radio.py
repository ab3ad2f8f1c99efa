"""The IQ drivers: a station, or an access point with or without a node, on a `Link`."""

import random
from collections import Counter
from collections.abc import Sequence

from kiss_base.logs import log
from kiss_base.monitoring import MetricFamily
from kiss_base.sockets import Socket
from radio_bridge.driver import Report
from radio_bridge.iq.access_point import AccessPoint
from radio_bridge.iq.link import Link
from radio_bridge.iq.metrics import radio_metrics
from radio_bridge.iq.shared_radio import AccessPointStation
from radio_bridge.iq.station import StationPhy
from radio_bridge.settings import DEFAULT_THRESHOLD_DB, BridgeSettings
from slot_protocol import Result

_COMPLAIN_S = 10.0
_UNCONFIRMED = (
    "a burst may have been late, so its slot counts as missed; raise bridge.turnaround_ms at the "
    "access point"
)


class IqRadio:
    """A `Radio` whose front end is a GNU Radio flowgraph.

    Given the settings of an `access_point`, it sends the beacons too.
    """

    def __init__(
        self,
        rx: str,
        tx: str,
        *,
        threshold_db: float = DEFAULT_THRESHOLD_DB,
        insecure: bool = False,
        access_point: BridgeSettings | None = None,
    ) -> None:
        self.slot_us = 0
        self.max_frame_bytes = 0
        self.lanes = 1
        self._link = Link(rx, tx, insecure=insecure)
        self.waitables: Sequence[Socket | int] = (self._link.rx,)
        # Never seeded: two stations with equal tokens would take each other's acknowledgements.
        timeline, tokens = self._link.timeline, random.Random()
        self.station = (
            StationPhy(timeline, threshold_db, tokens)
            if access_point is None
            else AccessPointStation(timeline, access_point, tokens)
        )
        self._now = 0.0
        self._searching_since: float | None = None

    def poll(self, now: float) -> list[Report]:
        self._now = now
        link, station = self._link, self.station
        link.receive(now)
        for position in link.late_at:
            station.note_late(position)
        for position in link.in_time_at:
            station.note_in_time(position)
        if isinstance(station, StationPhy):
            reports = station.advance()
        else:
            reports = station.take_reports()
            station.count_late_beacons(link.drops, now)
        for _ in range(station.unconfirmed - link.drops.counts["unconfirmed_burst"]):
            link.drops.add("unconfirmed_burst", now, detail=_UNCONFIRMED)
        link.send(station.outbox, now)
        timeline, layout = link.timeline, station.layout
        if layout and reports:
            self.max_frame_bytes, self.lanes = layout.frame_bytes, layout.lanes
            slot_us = max(1, round(layout.pitch / timeline.rate * 1e6))
            self.slot_us = 0 if timeline.lockstep else slot_us
        if layout or not timeline.has_clock or self._searching_since is None:
            self._searching_since = now
        elif now - self._searching_since > _COMPLAIN_S:
            self._searching_since = now
            log.warning("no beacon; is an access point running on this channel?")
        return reports

    def act(self, transmit: bool, frame: bytes | None, ahead: int = 0) -> None:
        self.station.act(transmit, frame, ahead)
        self._link.send(self.station.outbox, self._now)

    def metrics(self) -> list[MetricFamily]:
        return radio_metrics(self._link, self.station.receiver)

    def close(self) -> None:
        self._link.close()
        if isinstance(self.station, StationPhy) and (due := self.station.beacons_due):
            faults = self._link.drops.counts
            spoilt = faults["late_burst"] + faults["underflow"]
            log.info("beacons", due=due, decoded=self.station.beacons_decoded, spoilt=spoilt)


class IqBeacons:
    """The `Beacons` of a GNU Radio flowgraph."""

    def __init__(self, settings: BridgeSettings, *, insecure: bool = False) -> None:
        self._link = Link(settings.rx, settings.tx, insecure=insecure)
        self._access_point = AccessPoint(self._link.timeline, settings)
        self.waitables: Sequence[Socket | int] = (self._link.rx,)
        self.counts: Counter[Result] = self._access_point.counts
        self.drops = self._link.drops

    def poll(self, now: float) -> None:
        self._link.receive(now)
        self._access_point.advance()
        self._link.send(self._access_point.outbox, now)
        self._access_point.count_late_beacons(self.drops, now)

    def metrics(self) -> list[MetricFamily]:
        return radio_metrics(self._link, self._access_point.receiver)

    def close(self) -> None:
        self._link.close()
