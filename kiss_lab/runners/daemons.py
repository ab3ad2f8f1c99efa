"""A run as daemons: one emulator process and one process a node, watched until the end."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from channel_emulator.recent import Progress
from kiss_base.awake_clock import AwakeClock
from kiss_base.errors import RunError
from kiss_base.files import make_folder
from kiss_base.logs import log
from kiss_base.socket_folder import socket_folder
from kiss_base.stop import Stop
from kiss_lab.runners.processes import Child, LogReader, supervised
from kiss_lab.runs.folder import SETTINGS_NAME, node_folder, to_toml
from kiss_lab.runs.plan import NodePlan, RunPlan
from node_agent.settings.options import unread_option_warnings

_AGENT_LOG = "agent.log"
_POLL_S = 0.05
_EXIT_WAIT_S = 60.0
_END_WAIT_S = 5.0
# Nodes of one run share the processors, so a slow slot is normal.
_TIMEOUT_S = 30.0


def run_as_daemons(
    plan: RunPlan, folder: Path, stop: Stop, on_progress: Callable[[Progress], None]
) -> None:
    """Fill a claimed run folder with the trace, the checkpoints and each process's log."""
    with socket_folder() as sockets, supervised() as children:
        endpoint = f"ipc://{sockets}/channel"
        children.append(_start_emulator(plan, folder, endpoint))
        for node in plan.nodes:
            if not stop.requested:
                children.append(start_agent(plan, node, folder, endpoint))
        _watch(plan, children[0], children[1:], stop, on_progress)
    warn_of_unread_options(plan, folder)


def _start_emulator(plan: RunPlan, folder: Path, endpoint: str) -> Child:
    arguments = [
        "emulator",
        f"--bind={endpoint}",
        f"--config={folder / SETTINGS_NAME}",
        f"--out={folder}",
        f"--launcher={os.getpid()}",
        "--set=emulator.on_timeout=fail",
        "--set=emulator.progress_s=0.5",
    ]
    if "timeout_s" not in plan.settings.emulator.model_fields_set:
        arguments.append(f"--set=emulator.timeout_s={_TIMEOUT_S}")
    return Child("the emulator", arguments, folder / "emulator.log")


def start_agent(plan: RunPlan, node: NodePlan, folder: Path, endpoint: str) -> Child:
    """The agent gets a file of its own, which says nothing of the other nodes."""
    state = node_folder(folder, node.node_id)
    make_folder(state)
    own = node.settings.model_dump(mode="json")
    own |= {"seed": plan.seed, "agent": plan.settings.agent.model_dump(mode="json")}
    (state / SETTINGS_NAME).write_text(to_toml(own), encoding="utf-8")
    arguments = [
        "agent",
        f"--connect={endpoint}",
        f"--id={node.node_id}",
        f"--config={state / SETTINGS_NAME}",
        f"--state-dir={state}",
        f"--launcher={os.getpid()}",
    ]
    return Child(f"agent {node.node_id}", arguments, state / _AGENT_LOG)


def warn_of_unread_options(plan: RunPlan, folder: Path) -> None:
    """Each agent logs at its end which options it read. One reader among them is enough."""
    given: set[str] = set()
    read: set[str] = set()
    for node in plan.nodes:
        if node.settings.options:
            for event in LogReader(node_folder(folder, node.node_id) / _AGENT_LOG).new_events():
                if "options_read" in event:
                    given.update(node.settings.options)
                    read.update(event["options_read"])
    for warning in unread_option_warnings(given, read):
        log.warning(warning)


def _watch(
    plan: RunPlan,
    emulator: Child,
    agents: list[Child],
    stop: Stop,
    on_progress: Callable[[Progress], None],
) -> None:
    slot = 0
    clock = AwakeClock()
    emulator_heard = clock()
    running = list(agents)
    told_to_end = False
    while running or emulator.process.returncode is None:
        time.sleep(_POLL_S)
        code = emulator.process.poll()
        ended = [agent for agent in running if agent.process.poll() is not None]
        # After the polls, as a signal to the whole job may be what ended a child.
        if stop.requested:
            return
        for event in emulator.new_events():
            emulator_heard = clock()
            if event.get("event") == "progress":
                slot = event["slot"]
                on_progress(Progress(*(event[name] for name in Progress._fields)))
        for agent in ended:
            _check_ending(agent, told_to_end)
            running.remove(agent)
        if code is not None and (code != 0 or slot < plan.slots):
            raise RunError(emulator.obituary())
        silence = clock() - emulator_heard
        # A suspension can cost an agent its connection, and with it the news of the run's end.
        if code == 0 and silence > _END_WAIT_S and not told_to_end:
            told_to_end = True
            for agent in running:
                agent.process.terminate()
        if silence > _EXIT_WAIT_S + len(agents):
            stuck = emulator if code is None else running[0]
            raise RunError(f"{stuck.name} stopped responding; its log is {stuck.log}")


def _check_ending(agent: Child, told_to_end: bool) -> None:
    """An agent logs either event only once its checkpoint is saved."""
    events = {event.get("event") for event in agent.new_events()}
    if told_to_end and events & {"run ended", "agent stopped"}:
        return
    if agent.process.returncode or "run ended" not in events:
        raise RunError(agent.obituary())
