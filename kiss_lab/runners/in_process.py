"""A run in one process: the daemons' two state machines, wired together with no socket."""

import os
import tempfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol

from channel_emulator.channel import Channel
from channel_emulator.media.factory import make_medium
from channel_emulator.recent import RecentSlots
from channel_emulator.record import SlotRecord
from channel_emulator.trace import TraceWriter
from kiss_base.blame import describe_exception
from kiss_base.conditions import Command
from kiss_base.errors import InputError, RunError, flags_as_arguments
from kiss_base.files import make_folder
from kiss_base.logs import ensure_logs, log
from kiss_base.stop import Stop
from kiss_lab.runners.base import OnProgress, Runner
from kiss_lab.runners.in_lanes import AgentInLanes, stations_in_lanes
from kiss_lab.runners.learning_pool import (
    LearningPool,
    PooledNode,
    gains_from_threads,
    learning_pool,
)
from kiss_lab.runs.folder import claim, node_folder, replacing_run, without_scratch, write_summary
from kiss_lab.runs.plan import RunPlan, plan_run
from kiss_lab.settings.layers import read_scenario, with_values
from kiss_lab.settings.scenario_files import find_scenario
from kiss_lab.summary import Summary
from kiss_lab.terminal.progress import showing_progress_in_notebook
from node_agent.checkpoint import FILE_NAME as CHECKPOINT_NAME
from node_agent.checkpoint import save_checkpoint
from node_agent.lanes.further import lane_folder
from node_agent.learning_curve import save_curve
from node_agent.node import Node
from node_agent.settings.options import unread_option_warnings
from node_agent.station import Station
from slot_protocol import Act, NodeMessage, Welcome

_SLOTS_BETWEEN_REPORTS = 100


class Network:
    """The channel and its nodes. Each `step` runs one slot."""

    node_class = Node
    _pool: LearningPool | None = None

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
        self._in_lanes = [stations_in_lanes(each, self._channel.lanes) for each in self.stations]
        self._make_agents()
        self._outgoing: list[tuple[Hashable, NodeMessage]] = [
            (peer, node.start(0.0)) for peer, node in self.nodes.items()
        ]
        self._exchange()

    def _make_agents(self) -> None:
        by_id = {each[0].node_id: list(map(self._make_node, each)) for each in self._in_lanes}
        self.nodes: dict[Any, Node] = {node_id: nodes[0] for node_id, nodes in by_id.items()}
        self._all_nodes = [node for nodes in by_id.values() for node in nodes]
        self._agents: dict[Any, Node | AgentInLanes] = {
            node_id: AgentInLanes(nodes) if self._channel.lanes > 1 else nodes[0]
            for node_id, nodes in by_id.items()
        }

    def _make_node(self, station: Station) -> Node:
        pooled = self.node_class is Node and gains_from_threads(station)
        return (PooledNode if pooled else self.node_class)(station, 0, self._channel.lanes)

    @contextmanager
    def on_threads(self, threads: int | None) -> Iterator[None]:
        """Within this, `step` spreads large updates over at most `threads`, or over every core."""
        try:
            with learning_pool(self._all_nodes, threads) as self._pool:
                yield
        finally:
            self._pool = None

    @property
    def finished(self) -> bool:
        return self._channel.finished

    @property
    def slot(self) -> int:
        """The number of slots that have ended."""
        return self._channel.slot

    @property
    def unaware(self) -> dict[str, list[tuple[int, int]]]:
        """With late feedback, the channel's note of the frames that will come again."""
        return self._channel.late_repeats.unaware

    def stations_in(self, folder: Path) -> Iterator[tuple[Station, Path]]:
        """The station of every node and lane, and its own folder within a run's."""
        for stations in self._in_lanes:
            for lane, station in enumerate(stations):
                yield station, lane_folder(node_folder(folder, station.node_id), lane)

    def save_nodes(self, folder: Path) -> None:
        for station, own in self.stations_in(folder):
            make_folder(own)
            save_checkpoint(station, own / CHECKPOINT_NAME)
            save_curve(station.curve_so_far(), own)

    def go_on_after(
        self,
        earlier: Iterable[SlotRecord],
        slots: int,
        unaware: Mapping[str, list[tuple[int, int]]] | None = None,
    ) -> None:
        """Take up a run whose stations have been restored to where they were after `slots`.

        The channel's state follows from what the nodes did, so it is shown their actions again.
        Only `unaware` does not, as a trace has no word of which frame came twice.
        """
        channel = self._channel
        for record in earlier:
            present = list(channel.roster.present)
            if record.offered_to is None:  # of release 0.2.0, which kept only the sum
                some = int(record.offered > 0)
                record = record._replace(
                    offered_to=present[:some], offered_each=[record.offered][:some]
                )
            for node_id in present:
                channel.receive(node_id, _recorded_act(record, node_id), 0.0)
            again = self._records.pop() if self._records else None
            if again and channel.lanes > 1:
                again = again._replace(delivered=record.delivered, delays=record.delays)
            if again != record:
                raise InputError(f"slot {record.slot:,} of its trace is not that of this run")
        if channel.slot != slots:
            raise InputError(f"its trace has {channel.slot:,} of the {slots:,} slots")
        channel.late_repeats.unaware = dict(unaware or {})
        self._make_agents()
        self._outgoing = []
        for node_id, agent in self._agents.items():
            if node_id in channel.roster.present:
                act = agent.receive(Welcome(slots, 0, channel.lanes), 0.0)
                assert act is not None
                self._outgoing.append((node_id, act))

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
        if self._pool is not None:
            for node in self._pool.catch_up():
                if node.failure is not None:
                    raise _failure(node.station.node_id, node.failure) from node.failure
                if isinstance(agent := self._agents[node.station.node_id], AgentInLanes):
                    agent.held.append(node.action)
                else:
                    self._outgoing.append((node.station.node_id, node.action))
        return self._records.pop()

    def _exchange(self) -> None:
        receive, nodes = self._channel.receive, self._agents
        answers = []
        for sender, message in self._outgoing:
            for peer, reply in receive(sender, message, 0.0):
                try:
                    answer = nodes[peer].receive(reply, 0.0)
                except Exception as error:  # a user's policy can raise anything
                    raise _failure(peer, error) from error
                if answer is not None:
                    answers.append((peer, answer))
        self._outgoing = answers


def _recorded_act(record: SlotRecord, node_id: str) -> Act:
    sent = node_id in record.senders
    frame = b"" if sent and node_id not in record.empty else None
    delay = record.delays[record.delivered.index(node_id)] if node_id in record.delivered else 1
    offered = dict(zip(record.offered_to or (), record.offered_each or (), strict=True))
    dropped = record.dropped.count(node_id)
    return Act(record.slot, sent, frame, delay - 1, offered.get(node_id, 0), dropped)


def _failure(node_id: Hashable, error: Exception) -> RunError:
    cause = str(error) if isinstance(error, RunError) else describe_exception(error)
    return RunError(f"agent {node_id} failed: {cause}")


class Resumable(Protocol):
    """What lets a run outlast its process."""

    def earlier_slots(self) -> Iterable[SlotRecord]:
        """Those that the network has behind it when the runner gets it."""

    def save_if_due(self, network: Network, trace: TraceWriter, run_folder: Path) -> None:
        """Called after each slot."""


class InProcessRunner(Runner):
    name = Command.IN_PROCESS

    def __init__(
        self,
        network: Network,
        *,
        checkpoints: bool = True,
        warn: bool = True,
        resumable: Resumable | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(network.plan)
        self._network, self._checkpoints, self._warn = network, checkpoints, warn
        self._resumable, self._threads = resumable, threads

    def run(self, folder: Path, stop: Stop, on_progress: OnProgress | None = None) -> None:
        network, recent, resumable = self._network, RecentSlots(), self._resumable
        with TraceWriter(folder) as trace, network.on_threads(self._threads):
            for record in resumable.earlier_slots() if resumable else ():
                trace.add(record)
            while not (network.finished or stop.requested):
                record = network.step()
                trace.add(record)
                if resumable is not None:
                    resumable.save_if_due(network, trace, folder)
                if on_progress is not None:
                    recent.add(record)
                    self.latest_slots.append(record)
                    if (record.slot + 1) % _SLOTS_BETWEEN_REPORTS == 0 or network.finished:
                        on_progress(recent.progress())
            # Closing the trace rewrites it and can fail, so save what the nodes learnt first.
            if self._checkpoints:
                network.save_nodes(folder)
        if self._warn and network.finished:
            for warning in network.unread_options():
                log.warning(warning)


@flags_as_arguments()
def simulate(
    settings: Mapping[str, Any] | Path | str | None = None,
    out: Path | str | None = None,
    *,
    scenario: Path | str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Summary:
    """Run in this process and return the summary. With `out`, keep the run folder there.

    `settings` is a scenario's name or file, or a dict shaped like one, whose keys may be dotted:
    `simulate({"nodes": 15, "seed": 1, "learner.batch_size": 64})`. A dict overrides `scenario`.
    The environment is not read. A large learner runs on at most `threads`, or on every core.
    With `overwrite`, the run replaces an earlier one in `out`, once it has succeeded.
    """
    ensure_logs()
    if threads is not None and not (isinstance(threads, Integral) and int(threads) >= 1):
        raise InputError(f"threads is {threads!r}, but must be a whole number of at least 1")
    if overwrite and out is None:
        raise InputError("overwrite=True needs `out`, the folder to overwrite")
    if isinstance(settings, str | os.PathLike) and scenario is None:
        scenario, settings = settings, None
    file = None if scenario is None else find_scenario(os.fspath(scenario))
    given = {} if file is None else read_scenario(file)
    plan = plan_run(with_values(given, settings))
    plan.warn(InProcessRunner.name, file)
    runner = InProcessRunner(Network(plan), checkpoints=out is not None, threads=threads)
    with ExitStack() as stack:
        if out is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kiss-")))
        elif overwrite and any(Path(out).glob("*")):
            folder = stack.enter_context(replacing_run(Path(out)))
        else:
            folder = Path(out)
        claim(folder, plan.settings, "choose another `out`, or pass overwrite=True")
        try:
            with showing_progress_in_notebook(plan.slots) as on_progress:
                runner.run(folder, Stop(), on_progress)
        except RunError as error:
            if out is None or folder != Path(out):
                error.args = (without_scratch(str(error), folder),)
            raise
        summary = runner.summarise(folder)
        write_summary(folder, summary)
    return summary
