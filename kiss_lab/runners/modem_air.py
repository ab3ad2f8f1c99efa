"""The air of `kiss radio --modem`: a packet modem for each node, and one for the access point."""

import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from kiss_base.errors import InputError
from kiss_base.logs import log
from kiss_base.stop import stop_on_signals
from kiss_lab.runners.air import ACCESS_POINT, NO_PROGRESS_S, check_run, check_snr
from kiss_lab.runners.processes import KISS
from kiss_lab.runs.folder import SETTINGS_NAME
from kiss_lab.runs.plan import RunPlan
from kiss_lab.runs.radio_record import RadioRecord
from kiss_lab.settings.nested import Layer, flattened, merge
from kiss_lab.settings.resolve import resolve
from radio_bridge.packet.layout import Planner
from radio_bridge.packet.transceiver import planned_timing
from radio_bridge.packet.wire import Layout
from radio_bridge.settings import BridgeSettings
from radio_bridge.stand_ins.direwolf import BIT_RATES, direwolfs, find_direwolf
from radio_bridge.stand_ins.hearing import Hearing, who_hears_whom
from radio_bridge.stand_ins.meshcore import Boards
from radio_bridge.stand_ins.serving import Modems, plugged_in, serve
from slot_protocol.messages import LANE_HEADER_BYTES

DIREWOLF, LORA = "direwolf", "lora"
# What a bridge is told of each kind of modem, unless the user says otherwise.
BRIDGE_DEFAULTS: dict[str, Layer] = {
    DIREWOLF: {"callsign": "N0CALL", "bit_rate": 9600, "tx_delay_ms": 20, "tx_tail_ms": 10},
    LORA: {"lora": {"frequency_mhz": 869.525, "bandwidth_khz": 250.0}},
}

_CYCLE = 96  # a shorter one settles sooner still, but shares too coarsely among a dozen nodes
_HOUR_S = 3600
_PATIENCE_ROUNDS = 20
_READ_BY_MODEMS = ("seed", "nodes", "groups", "channel.hidden", "bridge.modem")


@dataclass(frozen=True)
class ModemAir:
    modem: str
    snr_db: float

    name = "the modems"
    ready_event = "modems ready"
    bridge_ready_event = "modem ready"
    remedy_for_late_bursts = "raise bridge.guard_ms"

    def __post_init__(self) -> None:
        if self.modem not in BRIDGE_DEFAULTS:
            raise InputError(
                f"--modem must be {DIREWOLF} or {LORA}, not {self.modem!r}; for a modem of your "
                "own, use `kiss bridge --modem`"
            )
        check_snr(self.snr_db)

    def with_best_slots(self, given: Layer) -> Layer:
        """Slots are long here, so the default is a node that settles in few of them."""
        given = merge({"bridge": BRIDGE_DEFAULTS[self.modem]}, given)
        if given.keys().isdisjoint(("preset", "policy", "formulation", "groups")):
            given = given | {"preset": "robust"}
        if not given.get("groups") and resolve(given).policy == "robust":
            given = merge({"robust": {"cycle": _CYCLE}}, given)
        return given

    def default_slots(self, bridge: BridgeSettings) -> int:
        return 2000

    def check(self, plan: RunPlan) -> None:
        check_run(
            plan,
            way="packet modems",
            no_channel="modems are either in range of each other, or hidden by channel.hidden",
            no_emulator="the access point times the slots, in real time",
            honoured={"hidden"},
        )
        bridge = plan.settings.bridge
        if bridge.ledger is not None:
            raise InputError("`kiss radio` gives each modem a ledger, and takes no bridge.ledger")
        if self.modem == LORA and bridge.lora.frequency_mhz is None:
            raise InputError("LoRa boards need a bridge.lora.frequency_mhz")
        if self.modem == DIREWOLF and not bridge.is_tnc:
            raise InputError("Direwolf needs a bridge.callsign, and takes no bridge.lora settings")
        if self.modem == DIREWOLF and bridge.bit_rate not in BIT_RATES:
            raise InputError(f"bridge.bit_rate must be {' or '.join(map(str, BIT_RATES))} here")

    def describe(self, bridge: BridgeSettings) -> RadioRecord:
        """As the slots start. The access point then fits their guards to the jitter."""
        layout = _first_layout(bridge)
        frame_bytes = layout.frame_bytes - LANE_HEADER_BYTES
        packet_s = planned_timing(bridge).air.longest(frame_bytes)
        return RadioRecord(
            modem=self.modem,
            snr_db=self.snr_db if self.modem == DIREWOLF else None,
            real_time=True,
            frame_bytes=frame_bytes,
            lanes=layout.lanes,
            data_share=round(layout.slots * packet_s / layout.round_s, 4),
            capacity_bit_s=math.ceil(layout.slots * 8 * frame_bytes / layout.round_s),
        )

    def slots_of_lead_in(self, bridge: BridgeSettings) -> int:
        return 0

    def patience_s(self, bridge: BridgeSettings) -> float:
        """How long the slots may stand still."""
        rounds_s = _PATIENCE_ROUNDS * _first_layout(bridge).round_s
        return max(NO_PROGRESS_S, rounds_s, _HOUR_S if bridge.duty_cycle else 0)

    def remedy_for_lost_beacons(self, bridge: BridgeSettings) -> str:
        noise = "raise --snr-db, or " * (self.modem == DIREWOLF)
        return f"{noise}if this host is busy, raise bridge.guard_ms"

    def program(self, python: str | None) -> Sequence[str]:
        if self.modem == DIREWOLF:
            find_direwolf()
        return KISS

    def arguments(self, seed: int, folder: Path, sockets: str, ports: Sequence[str]) -> list[str]:
        noise = [f"--snr-db={self.snr_db}"] * (self.modem == DIREWOLF)
        own = f"--devices={_devices(sockets)}", f"--launcher={os.getpid()}"
        return ["radio", str((folder / SETTINGS_NAME).absolute()), *noise, *own]

    def bridge_flags(self, sockets: str, port: str) -> list[str]:
        device = _devices(sockets) / port
        return [f"--modem={device}", f"--set=bridge.ledger={device}.ledger", "--fill"]

    def serve(self, plan: RunPlan, folder: Path, launcher: int | None) -> None:
        """Until a signal. Each modem's serial port is the link in `folder` with its node's id."""
        nodes = [node.node_id for node in plan.nodes if node.active.join < plan.slots]
        hearing = who_hears_whom([ACCESS_POINT, *nodes], plan.settings.channel.hidden)
        with (
            stop_on_signals(launcher) as stop,
            self._modems(hearing, plan) as modems,
            plugged_in(folder, hearing) as terminals,
        ):
            log.info(self.ready_event, devices=[str(folder / name) for name in hearing])
            serve(modems, terminals, stop)

    def warn_of_unread(self, given: Layer) -> None:
        """For modems that run with no bridges."""
        read = *_READ_BY_MODEMS, *["bridge.bit_rate"] * (self.modem == DIREWOLF)
        if unread := [key for key in flattened(given) if key not in read]:
            log.warning(f"--devices starts only the modems, which ignore {', '.join(unread)}")

    def _modems(self, hearing: Hearing, plan: RunPlan) -> AbstractContextManager[Modems]:
        if self.modem == DIREWOLF:
            return direwolfs(hearing, plan.settings.bridge.bit_rate, self.snr_db, plan.seed)
        return nullcontext(Boards(hearing, plan.seed))


def _first_layout(bridge: BridgeSettings) -> Layout:
    return Planner(bridge, planned_timing(bridge)).layout()


def _devices(sockets: str) -> Path:
    return Path(sockets.removeprefix("ipc://"))
