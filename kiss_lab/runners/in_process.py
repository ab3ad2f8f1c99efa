"""A run in one process: the daemons' two state machines, wired together with no socket."""

import os
import tempfile
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from channel_emulator.channel import Channel
from channel_emulator.media.factory import make_medium
from channel_emulator.recent import RecentSlots
from channel_emulator.record import SlotRecord
from channel_emulator.trace import TraceWriter
from kiss_base.blame import describe_exception
from kiss_base.errors import InputError, RunError
from kiss_base.files import make_folder
from kiss_base.logs import ensure_logs, log
from kiss_base.stop import Stop
from kiss_lab.runners.base import OnProgress, Runner
from kiss_lab.runs.folder import claim, node_folder, write_summary
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.layers import read_scenario, with_values
from kiss_lab.settings.scenario_files import find_scenario
from kiss_lab.summary import Summary
from node_agent.checkpoint import FILE_NAME as CHECKPOINT_NAME
from node_agent.checkpoint import save_checkpoint
from node_agent.learning_curve import save_curve
from node_agent.node import Node
from node_agent.settings.options import unread_option_warnings
from node_agent.station import Station
from slot_protocol import NodeMessage

_SLOTS_BETWEEN_REPORTS = 100


class Network:
    """The channel and its nodes. Each `step` runs one slot."""

    node_class = Node

    def __init__(self, plan: RunPlan) -> None:
        self.plan, settings = plan, plan.settings
        if settings.emulator.slot_ms is not None:
            raise InputError("real-time slots need daemons; drop --in-process or the slot length")
        self.stations = [Station(node.node_id, plan.seed, node.settings) for node in plan.nodes]
        self._records: list[SlotRecord] = []
        self._channel = Channel(
            make_medium(settings.channel, plan.seed),
            settings.emulator,
            self._keep,
            nodes=len(plan.nodes),
            slots=plan.slots,
            schedule=plan.schedule,
        )
        self.nodes: dict[Any, Node] = {
            station.node_id: self.node_class(station, session=0) for station in self.stations
        }
        self._outgoing: list[tuple[Hashable, NodeMessage]] = [
            (peer, node.start(0.0)) for peer, node in self.nodes.items()
        ]
        self._exchange()

    @property
    def finished(self) -> bool:
        return self._channel.finished

    def unread_options(self) -> list[str]:
        """A warning for each option that no node's policy has asked for so far."""
        given = {name for station in self.stations for name in station.settings.options}
        asked = {name for station in self.stations for name in station.options.asked}
        return unread_option_warnings(given, asked)

    def _keep(self, record: SlotRecord) -> None:
        # A deep copy would share the list's own `append` with the original.
        self._records.append(record)

    def step(self) -> SlotRecord:
        self._exchange()
        return self._records.pop()

    def _exchange(self) -> None:
        receive, nodes = self._channel.receive, self.nodes
        answers = []
        for sender, message in self._outgoing:
            for peer, reply in receive(sender, message, 0.0):
                try:
                    answer = nodes[peer].receive(reply, 0.0)
                except Exception as error:  # a user's policy can raise anything
                    raise RunError(f"agent {peer} failed: {_describe(error)}") from error
                if answer is not None:
                    answers.append((peer, answer))
        self._outgoing = answers


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, RunError) else describe_exception(error)


class InProcessRunner(Runner):
    name = "a run in one process"

    def __init__(self, network: Network, *, checkpoints: bool = True, warn: bool = True) -> None:
        super().__init__(network.plan)
        self._network, self._checkpoints, self._warn = network, checkpoints, warn

    def run(self, folder: Path, stop: Stop, on_progress: OnProgress | None = None) -> None:
        network, recent = self._network, RecentSlots()
        with TraceWriter(folder) as trace:
            while not (network.finished or stop.requested):
                record = network.step()
                trace.add(record)
                if on_progress is not None:
                    recent.add(record)
                    self.latest_slots.append(record)
                    if (record.slot + 1) % _SLOTS_BETWEEN_REPORTS == 0 or network.finished:
                        on_progress(recent.progress())
            # Closing the trace rewrites it and can fail, so save what the nodes learnt first.
            for station in network.stations if self._checkpoints else ():
                own = node_folder(folder, station.node_id)
                make_folder(own)
                save_checkpoint(station, own / CHECKPOINT_NAME)
                save_curve(station.curve_so_far(), own)
        if self._warn and network.finished:
            for warning in network.unread_options():
                log.warning(warning)


def simulate(
    settings: Mapping[str, Any] | Path | str | None = None,
    out: Path | str | None = None,
    *,
    scenario: Path | str | None = None,
) -> Summary:
    """Run in this process and return the summary. With `out`, keep the run folder there.

    `settings` is a scenario's name or file, or a dict shaped like one, whose keys may be dotted:
    `simulate({"nodes": 15, "seed": 1, "learner.batch_size": 64})`. A dict overrides `scenario`.
    The environment is not read.
    """
    ensure_logs()
    if isinstance(settings, str | os.PathLike) and scenario is None:
        scenario, settings = settings, None
    file = None if scenario is None else find_scenario(os.fspath(scenario))
    given = {} if file is None else read_scenario(file)
    plan = plan_run(with_values(given, settings))
    plan.warn(InProcessRunner.name, file)
    runner = InProcessRunner(Network(plan), checkpoints=out is not None)
    with tempfile.TemporaryDirectory(prefix="kiss-") as scratch:
        folder = Path(scratch if out is None else out)
        claim(folder, plan.settings)
        runner.run(folder, Stop())
        summary = runner.summarise(folder)
        write_summary(folder, summary)
    return summary
