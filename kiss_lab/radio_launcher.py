"""A run through GNU Radio: simulated air, an access point, and a bridge beside each agent."""

import os
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from channel_emulator.recent import WINDOW_SLOTS, Progress, jain_index
from kiss_base.errors import InputError, RunError
from kiss_base.stop import Stop
from kiss_lab.launcher import start_agent
from kiss_lab.plan import RunPlan
from kiss_lab.processes import Child, supervised
from kiss_lab.run_folder import SETTINGS_NAME, node_folder
from kiss_lab.summary import Summary
from radio_bridge.flowgraphs import SIMULATED_AIR

FORMAT_VERSION = 1
MAX_RADIO_NODES = 32

_POLL_S = 0.05
# The processes of one run share the processors, so a slow slot is normal.
_TIMEOUT_S = 30.0
_NO_PROGRESS_S = 90.0


@dataclass(frozen=True)
class Air:
    python: str
    snr_db: float
    real_time: bool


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


class _BridgeLog:
    """What one bridge has said of its own node."""

    def __init__(self, child: Child) -> None:
        self.child = child
        self.has_node = False
        self.second_half: dict[str, int] | None = None
        self.recent = deque([(0, 0)])  # of (slots, acknowledged)

    def read(self) -> None:
        for event in self.child.new_events():
            name = event.get("event")
            self.has_node |= name == "node joined"
            if name in ("progress", "run ended") and event["slots"] > self.recent[-1][0]:
                self.recent.append((event["slots"], event["ack"]))
                while event["slots"] - self.recent[1][0] >= WINDOW_SLOTS:
                    self.recent.popleft()
            if name == "run ended":
                self.second_half = event["second_half"]

    def share(self) -> float:
        (first_slot, first_acks), (last_slot, last_acks) = self.recent[0], self.recent[-1]
        return (last_acks - first_acks) / max(last_slot - first_slot, 1)


def run_over_the_air(
    plan: RunPlan, air: Air, folder: Path, stop: Stop, on_progress: Callable[[Progress], None]
) -> Summary | None:
    """Fill a claimed run folder with checkpoints and logs. None if the run was stopped."""
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch, supervised() as children:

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
        watch = _Watch(bridges, agents, children, stop, on_progress)
        # No beacon, no slots: so all nodes begin together.
        if not watch.until(lambda: all(bridge.has_node for bridge in bridges)):
            return None
        start_bridge("the access point", "ap", folder / "access-point.log", "--access-point")
        arguments, program = _air_arguments(plan, air, scratch), (air.python, str(SIMULATED_AIR))
        children.append(Child("the flowgraph", arguments, folder / "air.log", program=program))
        if not watch.until(lambda: all(bridge.recent[-1][0] for bridge in bridges)):
            return None
        started, first_slot = time.monotonic(), watch.slot
        if not watch.until(lambda: all(bridge.second_half for bridge in bridges)):
            return None
        slots_per_s = (plan.slots - first_slot) / (time.monotonic() - started)
        if not watch.until(lambda: all(agent.process.poll() == 0 for agent in agents)):
            return None
    return _summarise(plan, air, [bridge.second_half or {} for bridge in bridges], slots_per_s)


def _air_arguments(plan: RunPlan, air: Air, scratch: str) -> list[str]:
    ports = ["ap", *(node.node_id for node in plan.nodes)]
    return [
        f"--rx=ipc://{scratch}/rx",
        f"--snr-db={air.snr_db}",
        f"--seed={plan.seed}",
        f"--timeout={_NO_PROGRESS_S}",
        f"--parent={os.getpid()}",
        *(["--real-time"] if air.real_time else []),
        "--tx",
        *(f"ipc://{scratch}/tx-{port}" for port in ports),
    ]


@dataclass
class _Watch:
    bridges: list[_BridgeLog]
    agents: list[Child]
    children: list[Child]
    stop: Stop
    on_progress: Callable[[Progress], None]
    slot: int = 0

    def until(self, reached: Callable[[], bool]) -> bool:
        """False if a stop came first. A process that ends early, or a standstill, is an error."""
        moved_at = time.monotonic()
        while not (reached() or self.stop.requested):
            time.sleep(_POLL_S)
            # Before the logs are read, so that the last words of whoever has ended are in them.
            ended = [child for child in self.children if child.process.poll() is not None]
            for bridge in self.bridges:
                bridge.read()
            self._check(ended)
            slot = min(bridge.recent[-1][0] for bridge in self.bridges)
            if slot > self.slot:
                self.slot, moved_at = slot, time.monotonic()
                shares = [bridge.share() for bridge in self.bridges]
                figures = round(sum(shares), 4), round(jain_index(shares), 4)
                self.on_progress(Progress(slot, len(shares), *figures))
            elif time.monotonic() - moved_at > _NO_PROGRESS_S:
                slowest = min(self.bridges, key=lambda bridge: bridge.recent[-1][0]).child
                raise RunError(f"no slot for {_NO_PROGRESS_S:g} s; see {slowest.log}")
        return not self.stop.requested

    def _check(self, ended: list[Child]) -> None:
        for child in ended:
            if child in self.agents and child.process.returncode == 0:
                # Its log is read once, so it is no longer watched after this.
                done = any(event.get("event") == "run ended" for event in child.new_events())
            else:
                done = any(bridge.child is child and bridge.second_half for bridge in self.bridges)
            if not done:
                raise RunError(child.obituary())
            self.children.remove(child)


def _summarise(
    plan: RunPlan, air: Air, tallies: list[dict[str, int]], slots_per_s: float
) -> Summary:
    per_node: list[dict[str, Any]] = [
        {
            "id": node.node_id,
            "delivered": tally["ack"],
            "attempts": tally["ack"] + tally["no_ack"],
            "missed": tally["missed"],
            "slots_present": tally["slots"],
        }
        for node, tally in zip(plan.nodes, tallies, strict=True)
    ]
    shares = [tally["ack"] / tally["slots"] for tally in tallies]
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
        "per_node": per_node,
    }
