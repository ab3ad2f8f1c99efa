"""The driver of a packet modem: a station, or an access point with or without a node."""

import random
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from statistics import median
from typing import Protocol

from kiss_base.logs import log
from kiss_base.monitoring import MetricFamily
from radio_bridge.driver import Report
from radio_bridge.packet.access_point import AccessPoint
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.ledger import kept_duty_cycle, ledger_path
from radio_bridge.packet.line import Line
from radio_bridge.packet.meshcore import MeshCore
from radio_bridge.packet.shared_radio import AccessPointStation
from radio_bridge.packet.slots import Slots
from radio_bridge.packet.station import Station
from radio_bridge.packet.transceiver import Transceiver, planned_timing
from radio_bridge.settings import BridgeSettings
from slot_protocol import Result

# Less 433.05 to 434.79 MHz, which much of the world also opens to devices without a licence.
_AMATEUR_MHZ = (144, 148), (430, 433.05), (434.79, 440)


class Stream(Protocol):
    """What is needed of a `Line`."""

    openings: int

    @property
    def descriptor(self) -> int | None: ...

    def read(self, now: float) -> bytes: ...

    def write(self, data: bytes) -> None: ...


class PacketRadio:
    """Both a `Radio` and `Beacons`. It reads no clock, and all of its I/O is the line's."""

    def __init__(
        self,
        line: Stream,
        transceiver: Transceiver,
        slots: Slots,
        role: Station | AccessPoint,
        resources: ExitStack | None = None,
    ) -> None:
        self.role = role
        self.drops = transceiver.drops
        self.counts = role.counts if isinstance(role, AccessPoint) else Counter[Result]()
        self._line, self._transceiver, self._slots = line, transceiver, slots
        self._resources = resources or ExitStack()
        self._openings = line.openings
        self._now = 0.0

    @property
    def slot_us(self) -> int:
        return self._slots.slot_us

    @property
    def max_frame_bytes(self) -> int:
        return self._slots.max_frame_bytes

    @property
    def lanes(self) -> int:
        return len(self._slots.open)

    @property
    def waitables(self) -> Sequence[int]:
        return () if (descriptor := self._line.descriptor) is None else (descriptor,)

    @property
    def wake_at(self) -> float:
        return min(self.role.wake_at, self._slots.wake_at)

    @property
    def trouble(self) -> str | None:
        return self.role.trouble if self._transceiver.modem.is_ready else "the modem is not ready"

    def poll(self, now: float) -> list[Report]:
        line, transceiver, modem = self._line, self._transceiver, self._transceiver.modem
        self._now, data = now, line.read(now)
        if line.descriptor is None or line.openings != self._openings:
            self._openings = line.openings
            modem.restart()
        if line.descriptor is not None:
            for arrival in transceiver.receive(data, now):
                self.role.hear(arrival, now)
        self.role.advance(now)
        line.write(modem.take_output())
        if transceiver.duty_cycle:
            transceiver.duty_cycle.keep_credit(now)
        reports, self._slots.reports = self._slots.reports, []
        return reports

    def act(self, transmit: bool, frame: bytes | None, ahead: int = 0) -> None:
        self._slots.act(transmit, frame, ahead)

    def metrics(self) -> list[MetricFamily]:
        transceiver, role = self._transceiver, self.role
        modem, duty_cycle, layout = transceiver.modem, transceiver.duty_cycle, role.layout
        signals = modem.signals if isinstance(modem, MeshCore) else ()
        jitter = role.jitter if isinstance(role, AccessPoint) else None
        values = [
            ("foreign_packets_total", "Packets that were not this network's.", transceiver.foreign),
            ("guard_seconds", "The gap between packets.", layout and layout.guard_ms / 1000),
            (
                "jitter_seconds",
                "The spread of the stations' packets' times, at an access point.",
                jitter.spread_s if jitter else None,
            ),
            (
                "airtime_seconds",
                "What the last hour has used of the duty cycle.",
                duty_cycle and duty_cycle.spent_s(self._now),
            ),
            (
                "snr_db",
                "The median signal-to-noise ratio of the latest packets.",
                median(snr for snr, _ in signals) if signals else None,
            ),
        ]
        faults = dict(self.drops.counts)
        return [
            MetricFamily("kiss_bridge_modem_faults_total", "Faults, by kind.", faults, "kind"),
            *(
                MetricFamily(f"kiss_bridge_{name}", meaning, value)
                for name, meaning, value in values
                if isinstance(value, int | float)
            ),
        ]

    def close(self) -> None:
        self._transceiver.modem.hand_back()
        self._line.write(self._transceiver.modem.take_output())
        self._resources.close()
        if isinstance(self.role, Station) and (due := self.role.beacons_due):
            spoilt = self._transceiver.modem.unsent
            log.info("beacons", due=due, decoded=self.role.beacons_decoded, spoilt=spoilt)


def assemble(
    line: Stream,
    transceiver: Transceiver,
    settings: BridgeSettings,
    rng: random.Random,
    *,
    access_point: bool = False,
    with_node: bool = False,
    fill: bool = False,
    resources: ExitStack | None = None,
) -> PacketRadio:
    slots = Slots(transceiver, rng, fill)
    role: Station | AccessPoint
    if with_node:
        role = AccessPointStation(transceiver, settings, rng, slots)
    elif access_point:
        role = AccessPoint(transceiver, settings, rng)
    else:
        role = Station(slots, transceiver.drops)
    return PacketRadio(line, transceiver, slots, role, resources)


def open_modem(
    settings: BridgeSettings,
    *,
    access_point: bool = False,
    with_node: bool = False,
    fill: bool = False,
) -> PacketRadio:
    assert settings.modem is not None
    if access_point:
        Planner(settings, planned_timing(settings), with_node)  # which refuses what cannot be
    megahertz = settings.lora.frequency_mhz or 0
    if not settings.callsign and any(low <= megahertz <= high for low, high in _AMATEUR_MHZ):
        log.warning("this frequency is in an amateur band, where you must set bridge.callsign")
    with ExitStack() as stack:
        line = stack.enter_context(closing(Line(settings.modem, settings.baud)))
        duty_cycle = None
        if settings.duty_cycle is not None:
            path, frames_part = ledger_path(settings), 1 / 2 if with_node else 1
            duty_cycle = stack.enter_context(
                kept_duty_cycle(path, settings.duty_cycle, frames_part)
            )
        # Never seeded: two stations with equal tokens would take each other's acknowledgements.
        return assemble(
            line,
            Transceiver(settings, duty_cycle),
            settings,
            random.Random(),
            access_point=access_point,
            with_node=with_node,
            fill=fill,
            resources=stack.pop_all(),
        )
