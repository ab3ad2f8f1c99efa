"""A run through GNU Radio: simulated air, an access point, and a bridge beside each agent."""

import os
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from channel_emulator.recent import WINDOW_SLOTS, Progress, jain_index
from kiss_base.awake_clock import AwakeClock
from kiss_base.errors import InputError, RunError
from kiss_base.socket_folder import socket_folder
from kiss_base.stop import Stop
from kiss_lab.metrics.shortfalls import Shortfall, shortfalls, skipped_updates
from kiss_lab.runners.daemons import start_agent, warn_of_unread_options
from kiss_lab.runners.processes import Child, supervised
from kiss_lab.runs.folder import SETTINGS_NAME, node_folder
from kiss_lab.runs.plan import RunPlan
from kiss_lab.runs.summary import Summary
from radio_bridge.flowgraphs import SIMULATED_AIR
from radio_bridge.iq.layout import choose_layout

FORMAT_VERSION = 1
MAX_RADIO_NODES = 32

_POLL_S = 0.05
# The processes of one run share the processors, so a slow slot is normal.
_TIMEOUT_S = 30.0
_NO_PROGRESS_S = 90.0
_MOST_BEACONS_UNHEARD = 3000
_SAMPLE_RATE = 1e6
# From here up, noise alone costs hardly a burst. docs/radio.md has the measurements.
_CLEAN_SNR_DB = 13


@dataclass(frozen=True)
class Air:
    python: str
    snr_db: float
    real_time: bool

    @property
    def remedy_for_lost_beacons(self) -> str:
        if self.snr_db < _CLEAN_SNR_DB:
            return f"--snr-db is {self.snr_db:g}, and the modem needs about {_CLEAN_SNR_DB} dB"
        if self.real_time:
            return "the access point sends none when it is late, so raise bridge.turnaround_ms"
        return "see access-point.log and air.log in the run's folder"


def check_plan(plan: RunPlan, air: Air) -> None:
    settings = plan.settings
    if len(plan.nodes) > MAX_RADIO_NODES:
        raise InputError(f"a run through GNU Radio has at most {MAX_RADIO_NODES} nodes")
    if not -100 <= air.snr_db <= 100:
        raise InputError("--snr-db must be from -100 to 100")
    if any(node.stay != (0, None) for node in plan.nodes):
        raise InputError("in a run through GNU Radio, every node stays from start to end")
    for section in ("channel", "emulator"):
        if getattr(settings, section).model_dump(exclude_defaults=True):
            raise InputError(f"{section}.* settings are the emulator's, and this run has none")
    if settings.bridge.options:
        raise InputError("`kiss radio` uses the iq driver, which takes no bridge.options")
    choose_layout(settings.bridge, _SAMPLE_RATE, lockstep=not air.real_time)


class _BridgeLog:
    """What one bridge has said of its own node, or the access point of its beacons."""

    def __init__(self, child: Child) -> None:
        self.child = child
        self.has_node = False
        self.has_beacon = False
        self.beacons = Shortfall(0, 0)
        self.ending: dict[str, Any] = {}  # its last line, which holds the run's counts
        self._recent = deque([(0, 0)])  # of (slots, delivered)

    @property
    def slots(self) -> int:
        return self._recent[-1][0]

    def read(self) -> None:
        for event in self.child.new_events():
            match event.get("event"):
                case "node joined":
                    self.has_node = True
                case "beacon found":
                    self.has_beacon = True
                case "beacon lost; resynchronising":
                    self.has_beacon = False
                case "beacons":
                    self.beacons = Shortfall(event["due"] - event["decoded"], event["due"])
                case "progress":
                    self._note_progress(event)
                case "run ended":
                    self._note_progress(event)
                    self.ending = event

    def share(self) -> float:
        (first_slot, first_count), (last_slot, last_count) = self._recent[0], self._recent[-1]
        return (last_count - first_count) / max(last_slot - first_slot, 1)

    def _note_progress(self, event: dict[str, Any]) -> None:
        if event["slots"] > self.slots:
            self._recent.append((event["slots"], event.get("delivered", 0)))
            while self.slots - self._recent[1][0] >= WINDOW_SLOTS:
                self._recent.popleft()


def run_over_the_air(
    plan: RunPlan, air: Air, folder: Path, stop: Stop, on_progress: Callable[[Progress], None]
) -> Summary | None:
    """Fill a claimed run folder with checkpoints and logs. None if the run was stopped."""
    with socket_folder() as scratch, supervised() as children:

        def start_bridge(name: str, port: str, log: Path, *role: str) -> Child:
            arguments = [
                "bridge",
                *role,
                "--driver=iq",
                f"--rx=ipc://{scratch}/rx",
                f"--tx=ipc://{scratch}/tx-{port}",
                f"--config={folder / SETTINGS_NAME}",
                f"--launcher={os.getpid()}",
                "--set=bridge.progress_s=0.5",
            ]
            if "timeout_s" not in plan.settings.bridge.model_fields_set:
                arguments.append(f"--set=bridge.timeout_s={_TIMEOUT_S}")
            children.append(Child(name, arguments, log))
            return children[-1]

        bridges, agents = [], []
        for node in plan.nodes:
            name, bind = f"bridge {node.node_id}", f"ipc://{scratch}/node-{node.node_id}"
            log = node_folder(folder, node.node_id) / "bridge.log"
            bridges.append(_BridgeLog(start_bridge(name, node.node_id, log, f"--bind={bind}")))
            agents.append(start_agent(plan, node, folder, bind))
            children.append(agents[-1])
        watch = _Watch(air, bridges, agents, children, stop, on_progress)
        # No beacon, no slots: so all nodes begin together.
        if not watch.until(lambda: all(bridge.has_node for bridge in bridges)):
            return None
        watch.access_point = _BridgeLog(
            start_bridge("the access point", "ap", folder / "access-point.log", "--access-point")
        )
        arguments, program = _air_arguments(plan, air, scratch), (air.python, str(SIMULATED_AIR))
        children.append(Child("the flowgraph", arguments, folder / "air.log", program=program))
        if not watch.until(lambda: all(bridge.slots for bridge in bridges)):
            return None
        started, first_slot = watch.clock(), watch.slot
        if not watch.until(lambda: all(bridge.ending for bridge in bridges)):
            return None
        slots_per_s = (plan.slots - first_slot) / (watch.clock() - started)
        # The last slot is over, so a stop that comes now takes nothing from the result.
        watch.until(lambda: all(agent.process.poll() == 0 for agent in agents))
    warn_of_unread_options(plan, folder)
    return _summarise(plan, air, folder, bridges, slots_per_s)


def _air_arguments(plan: RunPlan, air: Air, scratch: Path) -> list[str]:
    ports = ["ap", *(node.node_id for node in plan.nodes)]
    return [
        f"--rx=ipc://{scratch}/rx",
        f"--snr-db={air.snr_db}",
        f"--sample-rate={_SAMPLE_RATE}",
        f"--seed={plan.seed}",
        f"--timeout={_NO_PROGRESS_S}",
        f"--parent={os.getpid()}",
        *(["--real-time"] if air.real_time else []),
        "--tx",
        *(f"ipc://{scratch}/tx-{port}" for port in ports),
    ]


@dataclass
class _Watch:
    air: Air
    bridges: list[_BridgeLog]
    agents: list[Child]
    children: list[Child]
    stop: Stop
    on_progress: Callable[[Progress], None]
    access_point: _BridgeLog | None = None
    slot: int = 0
    clock: AwakeClock = field(default_factory=AwakeClock)

    def until(self, reached: Callable[[], bool]) -> bool:
        """False if a stop came first. A process that ends early, or a standstill, is an error."""
        moved_at, beacons_then = self.clock(), self._beacons_sent()
        while not reached():
            time.sleep(_POLL_S)
            # Before the logs are read, so that the last words of whoever has ended are in them.
            ended = [child for child in self.children if child.process.poll() is not None]
            # After the polls, as a signal to the whole job may be what ended a child.
            if self.stop.requested:
                return False
            for bridge in self.bridges:
                bridge.read()
            self._check(ended)
            now, beacons = self.clock(), self._beacons_sent()
            slowest = min(self.bridges, key=lambda bridge: bridge.slots)
            if slowest.slots > self.slot:
                self.slot, moved_at, beacons_then = slowest.slots, now, beacons
                shares = [bridge.share() for bridge in self.bridges]
                figures = round(sum(shares), 4), round(jain_index(shares), 4)
                self.on_progress(Progress(self.slot, len(shares), *figures))
            else:
                self._check_standstill(slowest, now - moved_at, beacons - beacons_then)
        return True

    def _beacons_sent(self) -> int:
        if self.access_point is None:
            return 0
        self.access_point.read()
        return self.access_point.slots

    def _check_standstill(self, bridge: _BridgeLog, seconds: float, beacons: int) -> None:
        timed_out = seconds > _NO_PROGRESS_S
        searching = beacons > 0 and not (bridge.has_beacon or bridge.ending)
        if searching and (timed_out or beacons > _MOST_BEACONS_UNHEARD):
            raise RunError(
                f"{bridge.child.name} decoded no beacon of the last {beacons:,}, so its node has "
                f"no slots: {self.air.remedy_for_lost_beacons}"
            )
        if timed_out:
            raise RunError(f"no slot for {_NO_PROGRESS_S:g} s; see {bridge.child.log}")

    def _check(self, ended: list[Child]) -> None:
        for child in ended:
            if child in self.agents and child.process.returncode == 0:
                # Its log is read once, so it is no longer watched after this.
                done = any(event.get("event") == "run ended" for event in child.new_events())
            else:
                done = any(bridge.child is child and bridge.ending for bridge in self.bridges)
            if not done:
                raise RunError(child.obituary())
            self.children.remove(child)


def _summarise(
    plan: RunPlan, air: Air, folder: Path, bridges: list[_BridgeLog], slots_per_s: float
) -> Summary:
    tallies = [bridge.ending["second_half"] for bridge in bridges]
    per_node: list[dict[str, Any]] = [
        {
            "id": node.node_id,
            "delivered": tally["delivered"],
            "attempts": tally["ack"] + tally["no_ack"],
            "missed": tally["missed"],
            "slots_present": tally["slots"],
        }
        for node, tally in zip(plan.nodes, tallies, strict=True)
    ]
    shares = [tally["delivered"] / tally["slots"] for tally in tallies]
    return {
        "format": FORMAT_VERSION,
        "nodes": len(plan.nodes),
        "slots": plan.slots,
        "complete": True,
        "seed": plan.seed,
        "snr_db": air.snr_db,
        "real_time": air.real_time,
        "slots_per_s": round(slots_per_s, 1),
        "throughput": sum(shares),
        "fairness": jain_index(shares),
        **_shortfalls(air, folder, bridges),
        "per_node": per_node,
    }


def _shortfalls(air: Air, folder: Path, bridges: list[_BridgeLog]) -> dict[str, Any]:
    def missed_in(tallies: list[dict[str, Any]]) -> Shortfall:
        return Shortfall(*(sum(tally[name] for tally in tallies) for name in ("missed", "slots")))

    second_half = missed_in([bridge.ending["second_half"] for bridge in bridges])
    missed = missed_in([bridge.ending for bridge in bridges])
    found = shortfalls(
        missed._replace(second_half_share=second_half.share), None, skipped_updates(folder)
    )
    beacons = Shortfall(
        sum(bridge.beacons.lost for bridge in bridges),
        sum(bridge.beacons.due for bridge in bridges),
    )
    if beacons.is_material:
        found["warnings"].insert(
            0,
            f"Stations decoded no beacon where one was due ({beacons}). Only a beacon can "
            f"acknowledge a frame, and a station that loses the beacons misses slots: "
            f"{air.remedy_for_lost_beacons}.",
        )
    return found | {"lost_beacons": beacons.lost}
