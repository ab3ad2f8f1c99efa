"""The IQ driver: a `StationPhy` on a `Link`."""

import random
from collections.abc import Sequence

from kiss_base.logs import log
from kiss_base.sockets import Socket
from radio_bridge.driver import Report
from radio_bridge.iq.link import Link
from radio_bridge.iq.station import StationPhy
from radio_bridge.settings import DEFAULT_THRESHOLD_DB

_COMPLAIN_S = 10.0


class IqRadio:
    """A `Radio` whose front end is a GNU Radio flowgraph."""

    def __init__(
        self,
        rx: str,
        tx: str,
        *,
        threshold_db: float = DEFAULT_THRESHOLD_DB,
        insecure: bool = False,
    ) -> None:
        self.slot_us = 0
        self.max_frame_bytes = 0
        self._link = Link(rx, tx, insecure=insecure)
        self.waitables: Sequence[Socket | int] = (self._link.rx,)
        # Never seeded: two stations with equal tokens would take each other's acknowledgements.
        self.station = StationPhy(self._link.timeline, threshold_db, random.Random())
        self._now = 0.0
        self._searching_since: float | None = None

    def poll(self, now: float) -> list[Report]:
        self._now = now
        self._link.receive(now)
        reports = self.station.advance()
        self._link.send(self.station.outbox, now)
        timeline, layout = self._link.timeline, self.station.layout
        if layout:
            self.max_frame_bytes = layout.frame_bytes
            slot_us = max(1, round(layout.slot / timeline.rate * 1e6))
            self.slot_us = 0 if timeline.lockstep else slot_us
        if layout or not timeline.has_clock or self._searching_since is None:
            self._searching_since = now
        elif now - self._searching_since > _COMPLAIN_S:
            self._searching_since = now
            log.warning("no beacon; is an access point running on this channel?")
        return reports

    def act(self, transmit: bool, frame: bytes | None) -> None:
        self.station.act(transmit, frame)
        self._link.send(self.station.outbox, self._now)

    def close(self) -> None:
        self._link.close()
        if due := self.station.beacons_due:
            log.info("beacons", due=due, decoded=self.station.beacons_decoded)
