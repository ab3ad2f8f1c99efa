"""A run through radios: simulated air, an access point, and a bridge beside each agent."""

from pathlib import Path
from typing import NamedTuple

from channel_emulator.recent import RecentSlots
from channel_emulator.trace import TraceWriter
from kiss_base.conditions import Command
from kiss_base.errors import InputError, RunError
from kiss_base.stop import Stop
from kiss_lab.metrics.shortfalls import Shortfall
from kiss_lab.runners.air import ACCESS_POINT, Air
from kiss_lab.runners.base import OnProgress
from kiss_lab.runners.modem_air import ModemAir
from kiss_lab.runners.processes import Child, LogReader
from kiss_lab.runners.radio_trace import TraceMerger
from kiss_lab.runners.supervisor import Supervisor
from kiss_lab.runs.folder import node_folder
from kiss_lab.runs.node_plan import NodePlan
from kiss_lab.runs.plan import RunPlan
from kiss_lab.runs.radio_record import Pace
from kiss_lab.summary import Summary
from radio_bridge.record import parse_slots

_MOST_BEACONS_UNHEARD = 3000
_FLUSH_S = 1.0


class _Station(NamedTuple):
    bridge: Child
    record: LogReader


class RadioRunner(Supervisor):
    """No process sees the whole channel, so the trace is merged from the bridges' records."""

    name = Command.RADIO

    def __init__(self, plan: RunPlan, python: str | None, air: Air | ModemAir) -> None:
        super().__init__(plan)
        self._program, self._air = air.program(python), air
        air.check(plan)
        bridge = plan.settings.bridge
        self._record, self._remedy = air.describe(bridge), air.remedy_for_lost_beacons(bridge)
        self._lead_in, self._patience_s = air.slots_of_lead_in(bridge), air.patience_s(bridge)
        self.lanes = self._record.lanes
        self._nodes = [node for node in plan.nodes if node.active.join < plan.slots]
        schedule = {node.node_id: node.active for node in self._nodes}
        self._merger = TraceMerger(schedule, plan.slots)
        self._stations: dict[str, _Station] = {}
        self._access_point: Child | None = None
        self._recent = RecentSlots()
        self._pace = Pace()
        self._flushed_at = 0.0

    def run(self, folder: Path, stop: Stop, on_progress: OnProgress) -> None:
        self._record.save(folder)
        with TraceWriter(folder) as self._trace:
            try:
                super().run(folder, stop, on_progress)
            finally:
                self._merge()  # a bridge writes its last rows as it stops
                self._count_losses()
                self._record.note_pace(self._pace)
                self._record.save(folder)

    def conduct(self, sockets: str) -> None:
        self._note_movement()
        if ready := self._air.ready_event:
            air = self._start_air(sockets)
            self.wait_until(lambda: air.read_log() and ready in air.latest)
        for node in self._nodes:
            self._start_station(node, sockets)
        self._note_movement()
        self._wait_for_bridges("node joined")
        if not ready:
            self._start_air(sockets)
        self._note_movement()
        # No beacon, no slots: so all stations count from the same one.
        self._wait_for_bridges(self._air.bridge_ready_event)
        log = self.folder / "access-point.log"
        self._access_point = self._start_bridge(
            "the access point", sockets, ACCESS_POINT, log, "--access-point"
        )
        if ready:  # it is to be stopped first, or it would report the loss of its modem
            self.running.insert(0, self.running.pop())
        self._note_movement()
        self._wait_for_bridges("run ended")
        self.wait_until(lambda: self.agents.keys().isdisjoint(self.running))

    def _wait_for_bridges(self, event: str) -> None:
        self.wait_until(lambda: all(event in bridge.latest for bridge in self._bridges))

    @property
    def _bridges(self) -> list[Child]:
        return [station.bridge for station in self._stations.values()]

    def _start_station(self, node: NodePlan, sockets: str) -> None:
        node_id, (join, leave) = node.node_id, node.active
        own, bind = node_folder(self.folder, node_id), f"{sockets}/node-{node_id}"
        slots, record = min(leave or self.plan.slots, self.plan.slots) - join, own / "slots.csv"
        flags = [f"--bind={bind}", f"--join={join}", f"--slots={slots}", f"--record={record}"]
        flags.append(f"--lead-in={self._lead_in}")
        bridge = self._start_bridge(
            f"bridge {node_id}", sockets, node_id, own / "bridge.log", *flags
        )
        self._stations[node_id] = _Station(bridge, LogReader(record))
        self.start_agent(node, bind)

    def _start_bridge(self, name: str, sockets: str, port: str, log: Path, *role: str) -> Child:
        flags = [*role, *self._air.bridge_flags(sockets, port)]
        return self.start_channel(name, "bridge", flags, log)

    def _start_air(self, sockets: str) -> Child:
        ports = [ACCESS_POINT, *(node.node_id for node in self._nodes)]
        arguments = self._air.arguments(self.plan.seed, self.folder, sockets, ports)
        air = Child(self._air.name, arguments, self.folder / "air.log", self._program)
        self.running.append(air)
        return air

    def check_progress(self) -> None:
        merged = self._merger.slot
        self._merge()
        now, slot = self.clock(), self._merger.slot
        if slot > merged:
            self._pace.add(now, slot)
            self.on_progress(self._recent.progress())
        if now - self._flushed_at >= _FLUSH_S:
            self._flushed_at = now
            self._trace.flush()
        self._check_standstill()

    def _merge(self) -> None:
        for node_id, (bridge, record) in self._stations.items():
            bridge.read_log()  # first, as a bridge logs its end only once its record is whole
            self._merger.add(node_id, parse_slots(record.new_lines()), "run ended" in bridge.latest)
        for slot in self._merger.new_records():
            self._trace.add(slot)
            self._recent.add(slot)
            self.latest_slots.append(slot)

    def _note_movement(self) -> None:
        self._moved = self._news(), self.clock(), self._beacons_sent()

    def _news(self) -> tuple[int, int]:
        """A station that lost the beacon for a while goes on past the trace's last slot."""
        return self._merger.slot, self._merger.rows_past_the_end

    def _beacons_sent(self) -> int:
        if self._access_point is None:
            return 0
        self._access_point.read_log()
        return int(self._access_point.last_of("progress").get("slots", 0))

    def _check_standstill(self) -> None:
        news, moved_at, beacons_then = self._moved
        if self._news() != news:
            self._note_movement()
            return
        timed_out = self.clock() - moved_at > self._patience_s
        beacons = self._beacons_sent() - beacons_then
        if beacons > (0 if timed_out else _MOST_BEACONS_UNHEARD):
            for bridge in filter(_is_searching, self._bridges):
                raise RunError(
                    f"{bridge.name} decoded no beacon of the last {beacons:,}, so its node has "
                    f"no slots: {self._remedy}"
                )
        if timed_out:
            raise RunError(f"no slot for {self._patience_s:g} s; see the logs in {self.folder}")

    def _count_losses(self) -> None:
        heard = [each.latest["beacons"] for each in self._bridges if "beacons" in each.latest]
        due = sum(counts["due"] for counts in heard)
        beacons = Shortfall(due - sum(counts["decoded"] for counts in heard), due)
        self._record.lost_beacons = beacons.lost
        if beacons.is_material:
            self._record.warnings.append(
                f"Stations decoded no beacon where one was due ({beacons}). Only a beacon can "
                f"acknowledge a frame, and a station that loses the beacons misses slots: "
                f"{self._remedy}."
            )
        late = Shortfall(sum(counts.get("spoilt", 0) for counts in heard), self._merger.attempts)
        self._record.late_bursts = late.lost
        if late.is_material:
            remedy = self._air.remedy_for_late_bursts
            self._record.warnings.append(
                f"Transmissions reached the radio late, wholly or in part ({late}). The trace "
                f"shows them as missed slots or as collisions, so {remedy}."
            )

    def summarise(self, folder: Path) -> Summary:
        if not self._merger.slot:
            raise InputError("the run ended before its first slot")
        return super().summarise(folder)


def _is_searching(bridge: Child) -> bool:
    state = bridge.last_of("beacon found", "beacon lost; resynchronising", "run ended")
    return state.get("event") not in ("beacon found", "run ended")
