"""A run through GNU Radio: simulated air, an access point, and a bridge beside each agent."""

import os
from collections import deque
from pathlib import Path
from typing import Any

from channel_emulator.performance import fairness, throughput
from channel_emulator.recent import WINDOW_SLOTS, Progress
from kiss_base.errors import InputError, RunError
from kiss_lab.metrics.shortfalls import Shortfall, shortfalls, skipped_updates
from kiss_lab.runners.processes import Child
from kiss_lab.runners.supervisor import Supervisor
from kiss_lab.runs.folder import node_folder
from kiss_lab.runs.plan import RunPlan
from kiss_lab.summary import Summary
from radio_bridge.flowgraphs import SIMULATED_AIR, gnuradio_python
from radio_bridge.iq.layout import choose_layout

FORMAT_VERSION = 1
MAX_RADIO_NODES = 32

_NO_PROGRESS_S = 90.0
_MOST_BEACONS_UNHEARD = 3000
_SAMPLE_RATE = 1e6
# From here up, noise alone costs hardly a burst. docs/radio.md has the measurements.
_CLEAN_SNR_DB = 13


class RadioRunner(Supervisor):
    """No process sees the whole channel, so the figures come from the bridges' logs."""

    name = "kiss radio"
    sees_the_channel = False

    def __init__(self, plan: RunPlan, python: str | None, snr_db: float, real_time: bool) -> None:
        super().__init__(plan)
        self._python, self._snr_db, self._real_time = gnuradio_python(python), snr_db, real_time
        _check(plan, snr_db, real_time)
        self._bridges: list[Child] = []
        self._access_point: Child | None = None
        self._slots_per_s: float | None = None  # known once the last slot is over
        self._slot = 0  # that every bridge has reached
        self._recent = deque([(0, [0] * len(plan.nodes))])  # a slot, and each node's deliveries

    def conduct(self, sockets: str) -> None:
        def start_bridge(name: str, port: str, log: Path, role: str) -> Child:
            flags = [role, "--driver=iq", f"--rx={sockets}/rx", f"--tx={sockets}/tx-{port}"]
            return self.start_channel(name, "bridge", flags, log)

        bridges = self._bridges
        for node in self.plan.nodes:
            name, bind = f"bridge {node.node_id}", f"{sockets}/node-{node.node_id}"
            log = node_folder(self.folder, node.node_id) / "bridge.log"
            bridges.append(start_bridge(name, node.node_id, log, f"--bind={bind}"))
            self.start_agent(node, bind)
        # No beacon, no slots: so all nodes begin together.
        self._note_movement()
        self.wait_until(lambda: all("node joined" in bridge.latest for bridge in bridges))
        log = self.folder / "access-point.log"
        self._access_point = start_bridge("the access point", "ap", log, "--access-point")
        self._start_air(sockets)
        self._note_movement()
        self.wait_until(lambda: self._slot > 0)
        started, first_slot = self.clock(), self._slot
        self.wait_until(lambda: all("run ended" in bridge.latest for bridge in bridges))
        self._slots_per_s = (self.plan.slots - first_slot) / (self.clock() - started)
        self.wait_until(lambda: self.agents.keys().isdisjoint(self.running))

    def _start_air(self, sockets: str) -> None:
        ports = ["ap", *(node.node_id for node in self.plan.nodes)]
        arguments = [
            f"--rx={sockets}/rx",
            f"--snr-db={self._snr_db}",
            f"--sample-rate={_SAMPLE_RATE}",
            f"--seed={self.plan.seed}",
            f"--timeout={_NO_PROGRESS_S}",
            f"--parent={os.getpid()}",
            *(["--real-time"] if self._real_time else []),
            "--tx",
            *(f"{sockets}/tx-{port}" for port in ports),
        ]
        program = self._python, str(SIMULATED_AIR)
        self.running.append(Child("the flowgraph", arguments, self.folder / "air.log", program))

    def check_progress(self) -> None:
        for child in filter(None, [*self._bridges, self._access_point]):
            child.read_log()
        slowest = min(self._bridges, key=lambda bridge: _count(bridge, "slots"))
        if _count(slowest, "slots") == self._slot:
            self._check_standstill(slowest)
            return
        self._slot = _count(slowest, "slots")
        self._note_movement()
        self._recent.append((self._slot, [_count(each, "delivered") for each in self._bridges]))
        while self._slot - self._recent[1][0] >= WINDOW_SLOTS:
            self._recent.popleft()
        (first_slot, before), (_, now) = self._recent[0], self._recent[-1]
        delivered = [late - early for early, late in zip(before, now, strict=True)]
        self.on_progress(Progress.of(self._slot, delivered, self._slot - first_slot))

    def _note_movement(self) -> None:
        self._moved_at, self._beacons_then = self.clock(), _count(self._access_point, "slots")

    def _check_standstill(self, bridge: Child) -> None:
        timed_out = self.clock() - self._moved_at > _NO_PROGRESS_S
        beacons = _count(self._access_point, "slots") - self._beacons_then
        state = bridge.last_of("beacon found", "beacon lost; resynchronising", "run ended")
        searching = beacons > 0 and state.get("event") not in ("beacon found", "run ended")
        if searching and (timed_out or beacons > _MOST_BEACONS_UNHEARD):
            raise RunError(
                f"{bridge.name} decoded no beacon of the last {beacons:,}, so its node has "
                f"no slots: {self._remedy_for_lost_beacons()}"
            )
        if timed_out:
            raise RunError(f"no slot for {_NO_PROGRESS_S:g} s; see {bridge.log}")

    def _remedy_for_lost_beacons(self) -> str:
        if self._snr_db < _CLEAN_SNR_DB:
            return f"--snr-db is {self._snr_db:g}, and the modem needs about {_CLEAN_SNR_DB} dB"
        if self._real_time:
            return "the access point sends none when it is late, so raise bridge.turnaround_ms"
        return "see access-point.log and air.log in the run's folder"

    def summarise(self, folder: Path) -> Summary:
        if self._slots_per_s is None:
            raise InputError("a run through GNU Radio has a result only after its last slot")
        whole = [bridge.latest["run ended"] for bridge in self._bridges]
        halves = [counts["second_half"] for counts in whole]
        delivered, present = ([half[name] for half in halves] for name in ("delivered", "slots"))
        missed = _missed(whole)._replace(second_half_share=_missed(halves).share)
        lost = shortfalls(missed, None, skipped_updates(folder))
        heard = [each.latest["beacons"] for each in self._bridges if "beacons" in each.latest]
        due = sum(counts["due"] for counts in heard)
        beacons = Shortfall(due - sum(counts["decoded"] for counts in heard), due)
        if beacons.is_material:
            lost["warnings"].insert(
                0,
                f"Stations decoded no beacon where one was due ({beacons}). Only a beacon can "
                f"acknowledge a frame, and a station that loses the beacons misses slots: "
                f"{self._remedy_for_lost_beacons()}.",
            )
        return {
            "format": FORMAT_VERSION,
            "nodes": len(self.plan.nodes),
            "slots": self.plan.slots,
            "complete": True,
            "seed": self.plan.seed,
            "snr_db": self._snr_db,
            "real_time": self._real_time,
            "slots_per_s": round(self._slots_per_s, 1),
            "throughput": throughput(delivered, max(present)),
            "fairness": fairness(delivered, present),
            **lost,
            "lost_beacons": beacons.lost,
            "per_node": [
                {
                    "id": node.node_id,
                    "delivered": half["delivered"],
                    "attempts": half["ack"] + half["no_ack"],
                    "missed": half["missed"],
                    "slots_present": half["slots"],
                }
                for node, half in zip(self.plan.nodes, halves, strict=True)
            ],
        }


def _check(plan: RunPlan, snr_db: float, real_time: bool) -> None:
    settings = plan.settings
    if len(plan.nodes) > MAX_RADIO_NODES:
        raise InputError(f"a run through GNU Radio has at most {MAX_RADIO_NODES} nodes")
    if not -100 <= snr_db <= 100:
        raise InputError("--snr-db must be from -100 to 100")
    if any(presence != (0, None) for presence in plan.schedule.values()):
        raise InputError("in a run through GNU Radio, every node stays from start to end")
    for section in ("channel", "emulator"):
        if getattr(settings, section).model_dump(exclude_defaults=True):
            raise InputError(f"{section}.* settings are the emulator's, and this run has none")
    if settings.bridge.options:
        raise InputError("`kiss radio` uses the iq driver, which takes no bridge.options")
    choose_layout(settings.bridge, _SAMPLE_RATE, lockstep=not real_time)


def _count(bridge: Child | None, name: str) -> int:
    """One of the running totals in a bridge's log, or 0 before it has logged any."""
    return int(bridge.last_of("progress", "run ended").get(name, 0)) if bridge else 0


def _missed(counts: list[dict[str, Any]]) -> Shortfall:
    return Shortfall(sum(each["missed"] for each in counts), sum(each["slots"] for each in counts))
