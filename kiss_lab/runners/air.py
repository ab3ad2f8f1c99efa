"""The air that GNU Radio simulates for `kiss radio`, and what an air can and cannot carry."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from kiss_base.errors import InputError
from kiss_lab.runs.plan import RunPlan
from kiss_lab.runs.radio_record import RadioRecord
from kiss_lab.settings.nested import Layer, merge
from kiss_lab.settings.resolve import resolve
from radio_bridge.flowgraphs import SIMULATED_AIR, gnuradio_python
from radio_bridge.iq.advice import CLEAN_SNR_DB
from radio_bridge.iq.layout import REAL_TIME_TURNAROUND_MS, Layout, choose_layout
from radio_bridge.settings import MAX_TURNAROUND_MS, BridgeSettings

MAX_RADIO_NODES = 32
ACCESS_POINT = "ap"  # among the nodes' ids
NO_PROGRESS_S = 90.0
SLOTS_OF_A_LANE = 6000

# As unkind as a B200, which cuts each burst short, and as a cheap crystal.
_FAULTS = ("--lost-tail=18", "--clock-offset-ppm=20")
# A searching station promises the lockstep air some silence, which would cost its first slots.
_LEAD_IN_SLOTS_OF_A_LANE = 16
# A search costs more than following the slots, and all stations search while the access point
# loads. On a small host they fall behind the air, and would miss every slot until they caught up.
_REAL_TIME_LEAD_IN_S = 3.0


@dataclass(frozen=True)
class Air:
    snr_db: float
    real_time: bool
    sample_rate: float
    latency_ms: float

    name = "the flowgraph"
    ready_event = None  # it starts after the bridges, whose ports it connects to
    bridge_ready_event = "clock found"
    remedy_for_late_bursts = "raise bridge.turnaround_ms"

    def __post_init__(self) -> None:
        check_snr(self.snr_db)
        if not 1e4 <= self.sample_rate <= 1e9:
            raise InputError("--sample-rate must be from 1e4 to 1e9")
        if not 0 <= self.latency_ms <= 10_000 or (self.latency_ms and not self.real_time):
            raise InputError("--latency-ms must be from 0 to 10000, and needs --real-time")

    def program(self, python: str | None) -> Sequence[str]:
        return gnuradio_python(python), str(SIMULATED_AIR)

    def arguments(self, seed: int, folder: Path, sockets: str, ports: Sequence[str]) -> list[str]:
        return [
            f"--rx={sockets}/rx",
            *self.flags,
            f"--seed={seed}",
            f"--timeout={NO_PROGRESS_S}",
            f"--parent={os.getpid()}",
            "--tx",
            *(f"{sockets}/tx-{port}" for port in ports),
        ]

    @property
    def flags(self) -> list[str]:
        """For simulated_air.py."""
        return [
            f"--snr-db={self.snr_db}",
            f"--sample-rate={self.sample_rate}",
            f"--carrier-offset-hz={self.sample_rate / 500}",
            f"--latency-ms={self.latency_ms}",
            *_FAULTS,
            *(["--real-time"] if self.real_time else []),
        ]

    def bridge_flags(self, sockets: str, port: str) -> list[str]:
        return ["--driver=iq", f"--rx={sockets}/rx", f"--tx={sockets}/tx-{port}"]

    def describe(self, bridge: BridgeSettings) -> RadioRecord:
        layout = self.layout(bridge)
        return RadioRecord(
            **asdict(self),
            lanes=layout.lanes,
            data_share=round(layout.data_share, 4),
            capacity_bit_s=round(8 * bridge.frame_bytes * self.sample_rate / layout.pitch),
        )

    def default_slots(self, bridge: BridgeSettings) -> int:
        return SLOTS_OF_A_LANE * self.layout(bridge).lanes

    def slots_of_lead_in(self, bridge: BridgeSettings) -> int:
        return self.lead_in(self.layout(bridge))

    def patience_s(self, bridge: BridgeSettings) -> float:
        return NO_PROGRESS_S

    def layout(self, bridge: BridgeSettings) -> Layout:
        return choose_layout(bridge, self.sample_rate, lockstep=not self.real_time)

    def lead_in(self, layout: Layout) -> int:
        """For how many slots the stations only listen, before the run's first."""
        if self.real_time:
            return math.ceil(_REAL_TIME_LEAD_IN_S * self.sample_rate / layout.pitch)
        return _LEAD_IN_SLOTS_OF_A_LANE * layout.lanes

    def with_best_slots(self, given: Layer) -> Layer:
        """Every station here is new, so the daemons' defaults, kept for old ones, need not hold."""
        given = merge({"bridge": {"format": "coded"}}, given)
        if self.latency_ms:
            turnaround_ms = min(REAL_TIME_TURNAROUND_MS + self.latency_ms, MAX_TURNAROUND_MS)
            given = merge({"bridge": {"turnaround_ms": turnaround_ms}}, given)
        interleaved = merge({"bridge": {"interleave": self.real_time}}, given)
        with suppress(InputError):  # a turnaround may be too long for lanes to fill
            self.layout(resolve(interleaved).bridge)
            return interleaved
        return given

    def remedy_for_lost_beacons(self, bridge: BridgeSettings) -> str:
        if self.snr_db < (clean := CLEAN_SNR_DB[bridge.format]):
            return f"--snr-db is {self.snr_db:g}, and the modem needs about {clean} dB"
        if self.real_time:
            return "the access point sends none when it is late, so raise bridge.turnaround_ms"
        return "see access-point.log and air.log in the run's folder"

    def check(self, plan: RunPlan) -> None:
        check_run(
            plan,
            way="GNU Radio",
            no_channel="every station hears the same simulated air, whose noise --snr-db sets",
            no_emulator="the access point times the slots, in lockstep or with --real-time",
        )
        if plan.settings.bridge.options:
            raise InputError("`kiss radio` uses the iq driver, which takes no bridge.options")


def check_snr(snr_db: float) -> None:
    if not -100 <= snr_db <= 100:
        raise InputError("--snr-db must be from -100 to 100")


def check_run(
    plan: RunPlan,
    *,
    way: str,
    no_channel: str,
    no_emulator: str,
    honoured: set[str] | None = None,
) -> None:
    """Refuse what no air can carry. Each `no_` text says what there is instead."""
    if (nodes := sum(node.active.join < plan.slots for node in plan.nodes)) > MAX_RADIO_NODES:
        raise InputError(f"a run through {way} has at most {MAX_RADIO_NODES} nodes, not {nodes}")
    for section, instead in (("channel", no_channel), ("emulator", no_emulator)):
        given = getattr(plan.settings, section).model_dump(exclude_defaults=True, exclude=honoured)
        if given:
            keys = ", ".join(f"{section}.{key}" for key in given)
            raise InputError(
                f"{section}.* settings are the emulator's, so `kiss radio` cannot honour "
                f"{keys}: {instead}"
            )
