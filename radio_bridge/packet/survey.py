"""`kiss bridge --modem --check`: what a modem is, and the guard that it needs. It sends nothing."""

import math
import select
import time
from contextlib import closing
from dataclasses import dataclass
from statistics import median

from kiss_base.errors import RunError
from kiss_base.logs import log
from kiss_base.stop import Stop
from radio_bridge.packet.jitter import Jitter, guard_for
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.line import Line
from radio_bridge.packet.meshcore import SILENT, MeshCore
from radio_bridge.packet.transceiver import Transceiver
from radio_bridge.packet.wire import CLOCK_MS, ROUNDS_IN_BEACON, Beacon, Layout
from radio_bridge.settings import BridgeSettings

_STEP_S = 0.02
_SET_UP_S = 8.0
_QUIET_S = 6.0  # how long it measures a modem that is to be the access point
_LEAST_PATIENCE_S, _LONGEST_S = 10.0, 60.0
_ENOUGH_BEACONS, _FEWEST_BEACONS = 12, 3
_FEWEST_DECODED = 0.9


@dataclass
class Survey:
    modem: str
    host_jitter_ms: float  # how late its timers fire
    round_trip_ms: float | None = None  # of a question to the modem
    jitter_ms: float | None = None  # of the beacons, or else of the round trips
    beacons_due: int = 0
    beacons_decoded: int = 0
    layout: Layout | None = None  # of the last beacon
    snr_db: float | None = None
    rssi_dbm: float | None = None
    foreign_packets: int = 0
    garbage: int = 0
    guard_ms: int | None = None


class Listener:
    """Gathers the beacons of the first access point that it hears. There is no I/O here."""

    def __init__(self) -> None:
        self.beacons: list[Beacon] = []
        self.delays = Jitter(outliers=0)

    def add(self, beacon: Beacon, ended: float) -> None:
        first = self.beacons[0] if self.beacons else beacon
        if beacon.session == first.session and beacon not in self.beacons:
            self.beacons.append(beacon)
            self.delays.add(ended - (beacon.clock_ms - first.clock_ms) % CLOCK_MS / 1000)

    @property
    def due(self) -> int:
        if not self.beacons:
            return 0
        return (self.beacons[-1].round - self.beacons[0].round) % ROUNDS_IN_BEACON + 1


def survey(settings: BridgeSettings, stop: Stop, listens: bool) -> Survey:
    assert settings.modem is not None
    radio, listener, timers = Transceiver(settings), Listener(), Jitter()
    with closing(Line(settings.modem, settings.baud)) as line:

        def step() -> float:
            if line.descriptor is None:
                raise RunError(f"the modem {settings.modem} was lost during the check")
            due = time.monotonic() + _STEP_S
            is_readable = select.select([line.descriptor], [], [], _STEP_S)[0]
            now = time.monotonic()
            if not is_readable:
                timers.add(now - due)
            for packet, _, ended in radio.receive(line.read(now), now):
                if isinstance(packet, Beacon):
                    listener.add(packet, ended)
            line.write(radio.modem.take_output())
            return now

        began = time.monotonic()
        while not radio.modem.is_ready:
            if stop.requested:
                raise RunError("the check was stopped before the modem was ready")
            if step() > began + _SET_UP_S:
                raise RunError(f"cannot use the modem {settings.modem}: {SILENT}")
        planned, began = Planner(settings, radio.timing).layout(), time.monotonic()
        patience_s = max(_LEAST_PATIENCE_S, 2.5 * planned.round_s)
        if listens:
            log.info("listening for beacons", wanted=_ENOUGH_BEACONS)
        while not stop.requested and len(listener.beacons) < _ENOUGH_BEACONS:
            longest_s = max(_LONGEST_S, 2 * patience_s) if listener.beacons else patience_s
            if step() > began + (longest_s if listens else _QUIET_S):
                break
        radio.modem.hand_back()
        line.write(radio.modem.take_output())
    return _findings(radio, listener, timers)


def _findings(radio: Transceiver, listener: Listener, timers: Jitter) -> Survey:
    modem = radio.modem
    found = Survey(
        modem.name,
        1000 * timers.spread_s,
        beacons_due=listener.due,
        beacons_decoded=len(listener.beacons),
        layout=listener.beacons[-1].layout if listener.beacons else None,
        foreign_packets=radio.foreign,
        garbage=radio.drops.counts["modem_garbage"],
    )
    measured = listener.delays
    if isinstance(modem, MeshCore):
        found.round_trip_ms = 1000 * modem.round_trips.median_s
        if modem.signals:
            found.snr_db, found.rssi_dbm = map(median, zip(*modem.signals, strict=True))
        if len(measured) < _FEWEST_BEACONS:
            measured = modem.round_trips
    if (count := len(measured)) >= _FEWEST_BEACONS:
        found.jitter_ms = 1000 * measured.spread_s
        # The range of a few draws falls short of the true one by this much, if they are uniform.
        spread_s = measured.spread_s * (count + 1) / (count - 1)
        found.guard_ms = guard_for(spread_s + timers.spread_s)
    return found


def rows(found: Survey) -> list[tuple[str, str]]:
    def shown(value: float | None, unit: str) -> str:
        return "not measured" if value is None else f"{value:.1f} {unit}"

    beacons = "none"
    if layout := found.layout:
        beacons = (
            f"{found.beacons_decoded} of {found.beacons_due} decoded ({layout.slots} slots of "
            f"{layout.slot_ms} ms, guard {layout.guard_ms} ms)"
        )
    return [
        ("Modem", found.modem),
        ("Beacons", beacons),
        ("SNR", shown(found.snr_db, "dB")),
        ("Signal", shown(found.rssi_dbm, "dBm")),
        ("Other people's packets", str(found.foreign_packets)),
        ("Round trip to the modem", shown(found.round_trip_ms, "ms")),
        ("Jitter of the modems", shown(found.jitter_ms, "ms")),
        ("Jitter of this host", shown(found.host_jitter_ms, "ms")),
        ("Use bridge.guard_ms", str(found.guard_ms or "not measured")),
    ]


def advice(found: Survey) -> list[str]:
    """What stands between this modem and a working network, other than a missing beacon."""
    sentences = []
    if found.garbage:
        sentences.append("The modem sent garbage. Check bridge.baud, and that it is in KISS mode.")
    if found.beacons_decoded < math.floor(_FEWEST_DECODED * found.beacons_due):
        sentences.append(
            "Beacons are being lost, and each costs two rounds. Improve the signal, or find a "
            "quieter frequency."
        )
    if found.guard_ms is None:
        sentences.append(
            "A TNC's jitter shows only in beacons, so check a station that hears some."
        )
    elif found.layout and found.guard_ms > found.layout.guard_ms:
        sentences.append(
            "The guard is shorter than this modem needs. Raise bridge.guard_ms at the access "
            "point, or leave it unset, and the guard will grow once this station sends."
        )
    return sentences
